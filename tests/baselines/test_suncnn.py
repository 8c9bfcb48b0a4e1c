import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from funmix_core import baselines
from funmix_core.metrics import sre
from tests.baselines.cases import IMAGE, LIBRARY, TRUTH

torch = pytest.importorskip("torch")

SMALL = IMAGE[:4, :5].astype("float32")


@pytest.mark.slow
def test_it_learns_the_abundances_around_a_gap():
    image, checks = IMAGE[:8].astype("float32"), []
    image[2, 3] = np.nan
    X = baselines.suncnn(image, LIBRARY, max_iter=400, callback=checks.append)
    assert_array_equal(np.isnan(X).all(axis=-1), np.isnan(image[..., 0]))
    assert_allclose(X[3:].sum(axis=-1), 1, atol=1e-6)
    assert checks[-1].objective < checks[0].objective / 5
    best_flat_map = np.broadcast_to(TRUTH[:8].mean(axis=(0, 1)), X.shape)
    assert sre(TRUTH[:8], X) > max(15, sre(TRUTH[:8], best_flat_map) + 10)


def test_the_seed_alone_decides():
    before = torch.get_rng_state()
    first, again, other = (baselines.suncnn(SMALL, LIBRARY, seed=s, max_iter=2) for s in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), before)
    assert_array_equal(first, again)
    assert np.abs(first - other).max() > 1e-2


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_it_trains_in_any_gradient_mode_and_leaves_no_gradient(mode):
    library = torch.tensor(LIBRARY, dtype=torch.float32, requires_grad=True)
    with mode():
        X = baselines.suncnn(torch.tensor(SMALL), library, max_iter=2)
    assert library.grad is None
    assert_allclose(X.numpy(), baselines.suncnn(SMALL, LIBRARY, max_iter=2), atol=1e-6)


def test_refusals():
    with pytest.raises(ValueError, match="PyTorch only"):
        baselines.suncnn(SMALL, LIBRARY, backend="numpy")
    with pytest.raises(ValueError, match="at least 3 rows"):
        baselines.suncnn(SMALL[:2], LIBRARY)
    with pytest.raises(ValueError, match="needs a cube"):
        baselines.suncnn(SMALL[0], LIBRARY)
    with pytest.raises(ValueError, match=r"pixels for suncnn.*size limit"):
        baselines.suncnn(np.broadcast_to(SMALL[0, 0], (600, 600, 24)), LIBRARY)
    assert baselines.suncnn(SMALL[:3, :3], LIBRARY, max_iter=1).shape == (3, 3, 16)
