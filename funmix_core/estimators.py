"""FaSUn, SUnS and `cover` as scikit-learn transformers, from pixels to abundances."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np

import funmix_core as fx
from funmix_core._api import _cover
from funmix_core._base._checks import on_host
from funmix_core._base._extras import require
from funmix_core._call._abundances import abundances_of
from funmix_core._call._call import open_call
from funmix_core._call._options import Options

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

__all__ = ["Cover", "FaSUn", "SUnS"]

_FLOATS = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}


class _Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class _Unmixer(_Transformer):
    def _unmix(self, X: np.ndarray, **parameters: Any) -> fx.Unmixing:
        raise NotImplementedError

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the endmembers.

        Parameters
        ----------
        X : (n, p) array_like
            Pixels. Those with NaN are left out.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Find the endmembers, and return the abundances (n, r) of the pixels X (n, p)."""
        if self.library is None or self.n_endmembers is None:
            raise ValueError(f"{type(self).__name__} needs library= and n_endmembers=")
        X = validate_data(self, _unmasked(X), ensure_min_samples=2, **_FLOATS)
        result = self._unmix(X, **self.get_params(deep=False))
        self.components_, self.weights_ = result.endmembers, result.weights
        self.objective_, self.n_iter_ = result.objective, result.n_iter
        self._n_features_out = len(self.components_)
        return result.abundances

    def transform(self, X: Any) -> np.ndarray:
        """Solve for the abundances of the fitted endmembers.

        Parameters
        ----------
        X : (n, p) array_like

        Returns
        -------
        (n, r) numpy.ndarray
            NaN for pixels with NaN.
        """
        check_is_fitted(self)
        X = validate_data(self, _unmasked(X), reset=False, **_FLOATS)
        if np.isnan(X).any(axis=1).all():
            return np.full((len(X), len(self.components_)), np.nan, X.dtype)
        options = Options(backend=self.backend, device=self.device, normalize=self.normalize)
        return abundances_of(X, self.components_, options, fitted=True)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Mix the endmembers.

        Parameters
        ----------
        X : (n, r) array_like
            Abundances.

        Returns
        -------
        (n, p) numpy.ndarray
        """
        check_is_fitted(self)
        X = check_array(X, **_FLOATS)
        if X.shape[1] != len(self.components_):
            raise ValueError(f"X must have {len(self.components_)} columns; got {X.shape[1]}")
        return X @ self.components_


def _unmasked(X: Any) -> Any:
    """Turn masked values into NaN, since scikit-learn would drop the mask."""
    return on_host(X) if np.ma.isMaskedArray(X) else X


class FaSUn(_Unmixer):
    """`funmix_core.fasun` as a transformer.

    Parameters
    ----------
    library : (m, p) array_like
    n_endmembers : int or "auto"
    solver, max_iter, tol, normalize, backend, device
        As for `funmix_core.fasun`.

    Attributes
    ----------
    components_ : (r, p) numpy.ndarray
        The endmembers.
    weights_ : (r, m) numpy.ndarray
    objective_ : float
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : (p,) numpy.ndarray
        If X had column names.
    """

    def __init__(
        self,
        library: Any = None,
        n_endmembers: int | str | None = None,
        *,
        solver: Any = "accelerated",
        max_iter: int | None = None,
        tol: float | None = None,
        normalize: str | None = None,
        backend: str | None = None,
        device: str | None = None,
    ) -> None:
        self.library, self.n_endmembers = library, n_endmembers
        self.solver, self.max_iter, self.tol = solver, max_iter, tol
        self.normalize, self.backend, self.device = normalize, backend, device

    def _unmix(self, X: np.ndarray, **parameters: Any) -> fx.Unmixing:
        return fx.fasun(X, **parameters)


class SUnS(_Unmixer):
    """`funmix_core.suns` as a transformer, with the attributes of `FaSUn`.

    Parameters
    ----------
    library : (m, p) array_like
    n_endmembers : int or "auto"
    sparsity, solver, max_iter, tol, normalize, backend, device
        As for `funmix_core.suns`.
    """

    def __init__(
        self,
        library: Any = None,
        n_endmembers: int | str | None = None,
        *,
        sparsity: float = 0.01,
        solver: Any = "accelerated",
        max_iter: int | None = None,
        tol: float | None = None,
        normalize: str | None = None,
        backend: str | None = None,
        device: str | None = None,
    ) -> None:
        self.library, self.n_endmembers, self.sparsity = library, n_endmembers, sparsity
        self.solver, self.max_iter, self.tol = solver, max_iter, tol
        self.normalize, self.backend, self.device = normalize, backend, device

    def _unmix(self, X: np.ndarray, **parameters: Any) -> fx.Unmixing:
        return fx.suns(X, **parameters)


class Cover(_Transformer):
    """`funmix_core.cover` as a transformer, from pixels to the fractions of classes.

    Parameters
    ----------
    library : (m, p) array_like
    classes : (m,) array_like
    backend, device
        As for `funmix_core.cover`.

    Attributes
    ----------
    classes_ : (c,) numpy.ndarray
        The labels in sorted order, which also name the output's columns.
    n_features_in_ : int
    feature_names_in_ : (p,) numpy.ndarray
        If X had column names.
    """

    def __init__(
        self,
        library: Any = None,
        classes: Any = None,
        *,
        backend: str | None = None,
        device: str | None = None,
    ) -> None:
        self.library, self.classes, self.backend, self.device = library, classes, backend, device

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn how the library errs on some pixels. `transform` then treats each pixel alone.

        Parameters
        ----------
        X : (n, p) array_like
            Pixels. Those with NaN, or that are all zero, are left out.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        if self.library is None or self.classes is None:
            raise ValueError("Cover needs library= and classes=")
        X = validate_data(self, _unmasked(X), **_FLOATS)
        with open_call(X, self.library, "library", self._options(), lit=True) as call:
            model, self.classes_, self._intimate = _cover.calibrate(call, self.classes)
            self._model = tuple(np.array(call.backend.to_numpy(x)) for x in model)
        self._n_features_out = len(self.classes_)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Find the fractions.

        Parameters
        ----------
        X : (n, p) array_like

        Returns
        -------
        (n, c) numpy.ndarray
            NaN for pixels with NaN, or that are all zero.
        """
        check_is_fitted(self)
        X = validate_data(self, _unmasked(X), reset=False, **_FLOATS)
        known = _cover.Calibration(self._model, self.classes_, self._intimate)
        with open_call(X, None, None, self._options(), lit=True) as call:
            return _cover.apply(call, known).fractions

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the classes (c,) as text; `input_features` are only checked."""
        super().get_feature_names_out(input_features)
        return self.classes_.astype(str).astype(object)

    def _options(self) -> Options:
        return Options(backend=self.backend, device=self.device)
