import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funmix_core as fx

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import estimator_checks_generator

from funmix_core.estimators import Cover, FaSUn, SUnS

SCENE = fx.datasets.make_mixed(fx.datasets.make_library(30, 40).spectra, pixels=400, n_endmembers=3)

# A library fixes the number of features, and each check draws data of its own width. So a check
# is tried with a library of each width, and must pass with one. None may be ruled out that way
# but these:
RULED_OUT = {}


@pytest.mark.parametrize("kind", [FaSUn, SUnS, Cover])
@pytest.mark.filterwarnings(
    "ignore::funmix_core.DataWarning", "ignore::sklearn.exceptions.SkipTestWarning"
)
def test_scikit_learns_checks(kind):
    passed, errors = set(), {}
    for width in (3, 1, 2, 4, 5, 10):
        library = np.random.default_rng(0).normal(size=(6, width))
        made = kind(library, [0, 0, 1, 1, 2, 2] if kind is Cover else 2)
        for index, (estimator, check) in enumerate(estimator_checks_generator(made)):
            key = index, getattr(check, "func", check).__name__
            if key in passed or key[1] == "check_array_api_input":
                continue
            try:
                check(estimator)
                passed.add(key)
            except Exception as error:
                errors.setdefault(key, []).append(repr(error))
    failed = {
        name: causes for (index, name), causes in errors.items() if (index, name) not in passed
    }
    assert failed.keys() == RULED_OUT.keys(), failed
    assert len(passed) > 40


@pytest.mark.parametrize(("kind", "method"), [(FaSUn, fx.fasun), (SUnS, fx.suns)])
@pytest.mark.parametrize("normalize", [None, "brightness"])
def test_it_is_the_function(kind, method, normalize):
    expected = method(SCENE.image, SCENE.library, 3, normalize=normalize)
    model = clone(kind(library=SCENE.library, n_endmembers=3, normalize=normalize)).fit(SCENE.image)
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.components_, expected.endmembers)
    assert_allclose(model.transform(SCENE.image), expected.abundances, atol=1e-12)
    assert_allclose(model.inverse_transform(np.eye(3)), expected.endmembers)
    assert np.isnan(model.transform(np.ma.masked_greater(SCENE.image[:1], 0.1))).all()


def test_in_a_pipeline_with_feature_names():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(SCENE.image, columns=[f"band{i}" for i in range(40)])
    pipeline = make_pipeline(
        FaSUn(SCENE.library, 3).set_output(transform="pandas"), LogisticRegression()
    )
    classes = SCENE.abundances.argmax(1)
    assert pipeline.fit(frame, classes).score(frame, classes) > 0.97
    assert list(pipeline[0].transform(frame).columns) == ["fasun0", "fasun1", "fasun2"]
    assert list(pipeline[0].feature_names_in_) == list(frame.columns)


def test_cover_transforms_each_pixel_alone_and_names_its_columns():
    classes = [f"class {k // 10}" for k in range(30)]
    fitted = Cover(SCENE.library, classes).fit(SCENE.image)
    expected = fx.cover(SCENE.image, SCENE.library, classes).fractions
    np.testing.assert_allclose(fitted.transform(SCENE.image[:7]), expected[:7], atol=1e-10)
    assert list(fitted.get_feature_names_out()) == ["class 0", "class 1", "class 2"]
