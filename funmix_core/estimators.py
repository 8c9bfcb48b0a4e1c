"""FaSUn, SUnS and `cover` as scikit-learn transformers, from pixels to abundances."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

import funmix_core as fx
from funmix_core import _legacy
from funmix_core._base import _checks
from funmix_core._base._extras import require
from funmix_core._base._messages import warn
from funmix_core._call._labels._axes import labels_along, oriented, reordered
from funmix_core._call._labels._bands import BandLabels, band_labels, pair_bands
from funmix_core._call._labels._match import match_labels
from funmix_core._call._labels._xarray import BAND_DIMS
from funmix_core._cover._kernels.cone import reflectance

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

__all__ = ["Cover", "FaSUn", "SUnS"]

# The keywords for scikit-learn's input checks. NaN is allowed, since it marks a pixel without data.
_INPUT_CHECKS = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}


class _Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """What all the estimators share: their tags, and the checks of the pixels."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _validate_for_fit(self, X: Any, **checks: Any) -> tuple[Any, dict[str, Any]]:
        """Check the pixels X (n, p). Return them with their labels, and the keywords of the fit."""
        X = _with_bands_last(X)
        X = _with_values(X, validate_data(self, _masked_to_nan(X), **checks, **_INPUT_CHECKS))
        band_axis = X.dims[-1] if _checks.is_labelled(X) else -1
        return X, self.get_params(deep=False) | {"band_axis": band_axis}

    def _transform(self, X: Any, bands: BandLabels, apply: Callable[..., Any]) -> np.ndarray:
        """Check the pixels X (n, p), and `apply` a result that was fitted to these `bands`."""
        X = _with_bands_last(X)
        if pair_bands(bands, band_labels(X, -1)) is None:
            values = validate_data(self, _masked_to_nan(X), reset=False, **_INPUT_CHECKS)
        else:  # scikit-learn would refuse any other order or spelling of the columns
            values = check_array(X, **_INPUT_CHECKS)
        if np.isnan(values).any(axis=1).all():  # a batch says too little of its bands to warn
            return np.full((len(values), self._n_features_out), np.nan, values.dtype)
        found = apply(_with_values(X, values), backend=self.backend, device=self.device)
        return _checks.bare(found)


class _Unmixer(_Transformer):
    """The base of the estimators that fit endmembers. A subclass implements `_unmix`."""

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
        X, keywords = self._validate_for_fit(X, ensure_min_samples=2)
        result = self._unmix(X, **keywords)
        self.components_ = _checks.bare(result.endmembers)
        self.weights_ = _checks.bare(result.weights)
        self.objective_ = result.objective
        self.n_iter_ = result.n_iter
        self.stop_reason_ = result.stop_reason
        self.disagreement_ = _checks.bare(result.disagreement)
        self._band_labels = result._band_labels
        self._n_features_out = len(self.components_)
        return _checks.bare(result.abundances)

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
        # `Unmixing.apply` needs none of the maps of the fit, so those are left empty.
        fitted = fx.Unmixing(
            abundances=np.empty((0, len(self.components_))),
            endmembers=self.components_,
            weights=self.weights_,
            rmse=np.empty(0),
            objective=self.objective_,
            n_iter=self.n_iter_,
            converged=True,
            history=(),
            normalize=self.normalize,
            _band_labels=self._band_labels,
        )
        return self._transform(X, self._band_labels, fitted.apply)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_legacy.with_later_unmixer_fields(state))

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
        names = self.get_feature_names_out()
        order = match_labels(names, labels_along(X, 1), "X", "the endmembers")
        X = check_array(reordered(X, order, 1), **_INPUT_CHECKS)
        if X.shape[1] != len(self.components_):
            raise ValueError(f"X must have {len(self.components_)} columns; got {X.shape[1]}")
        return X @ self.components_


def _with_bands_last(X: Any) -> Any:
    """Transpose a DataArray whose first dimension is named for bands."""
    return oriented(X, -1, BAND_DIMS, lambda axis: False)


def _with_values(X: Any, values: np.ndarray) -> Any:
    """Give checked values the labels and attributes of X, which scikit-learn drops."""
    if _checks.is_labelled(X):
        return X.copy(data=values)
    return type(X)(values, columns=X.columns) if _checks.is_table(X) else values


def _masked_to_nan(X: Any) -> Any:
    """Turn masked values into NaN, since scikit-learn would drop the mask."""
    if not np.ma.isMaskedArray(X):
        return X
    return np.ma.filled(X.astype(np.result_type(X.dtype, np.float32)), np.nan)


class FaSUn(_Unmixer):
    """`funmix_core.fasun` as a transformer.

    Parameters
    ----------
    library : (m, p) array_like
    n_endmembers : int or "auto"
    solver, max_iter, tol, n_init, normalize, backend, device
        As for `funmix_core.fasun`.

    Attributes
    ----------
    components_ : (r, p) numpy.ndarray
        The endmembers.
    weights_ : (r, m) numpy.ndarray
    objective_ : float
    n_iter_ : int
    stop_reason_ : str
    disagreement_ : (r,) numpy.ndarray or None
        As in `funmix_core.Unmixing`.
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
        n_init: int = 1,
        normalize: str | None = None,
        backend: str | None = None,
        device: str | None = None,
    ) -> None:
        self.library = library
        self.n_endmembers = n_endmembers
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.n_init = n_init
        self.normalize = normalize
        self.backend = backend
        self.device = device

    def _unmix(self, X: np.ndarray, **parameters: Any) -> fx.Unmixing:
        return fx.fasun(X, **parameters)


class SUnS(_Unmixer):
    """`funmix_core.suns` as a transformer, with the attributes of `FaSUn`.

    Parameters
    ----------
    library : (m, p) array_like
    n_endmembers : int or "auto"
    sparsity, solver, max_iter, tol, n_init, normalize, backend, device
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
        n_init: int = 1,
        normalize: str | None = None,
        backend: str | None = None,
        device: str | None = None,
    ) -> None:
        self.library = library
        self.n_endmembers = n_endmembers
        self.sparsity = sparsity
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.n_init = n_init
        self.normalize = normalize
        self.backend = backend
        self.device = device

    def _unmix(self, X: np.ndarray, **parameters: Any) -> fx.Unmixing:
        return fx.suns(X, **parameters)


class Cover(_Transformer):
    """`funmix_core.cover` as a transformer, from pixels to the fractions of classes.

    Parameters
    ----------
    library : (m, p) array_like
    classes : (m,) array_like
    plots, intimate, backend, device
        As for `funmix_core.cover`.

    Attributes
    ----------
    classes_ : (c,) numpy.ndarray
        The labels in sorted order, which also name the output's columns.
    validation_ : funmix_core.Validation or None
        The errors at the plots.
    n_features_in_ : int
    feature_names_in_ : (p,) numpy.ndarray
        If X had column names.
    """

    def __init__(
        self,
        library: Any = None,
        classes: Any = None,
        *,
        plots: Any = None,
        intimate: bool | None = None,
        backend: str | None = None,
        device: str | None = None,
    ) -> None:
        self.library = library
        self.classes = classes
        self.plots = plots
        self.intimate = intimate
        self.backend = backend
        self.device = device

    def fit(self, X: Any, y: Any = None) -> Self:
        """Measure how well the library matches some pixels, and calibrate the method to that.

        `transform` then treats each pixel independently of the others.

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
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit, and return the fractions (n, c) of the pixels X (n, p)."""
        if self.library is None or self.classes is None:
            raise ValueError("Cover needs library= and classes=")
        X, keywords = self._validate_for_fit(X)
        return self._store_result(fx.cover(X, **keywords))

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

        def apply(X: Any, **keywords: Any) -> Any:
            return self._result.apply(X, **keywords).fractions

        return self._transform(X, self._result._band_labels, apply)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the classes (c,) as text; `input_features` are only checked."""
        super().get_feature_names_out(input_features)
        return self.classes_.astype(str).astype(object)

    def _store_result(self, result: fx.Cover) -> np.ndarray:
        """Set the fitted attributes from a result, without its maps, and return its fractions."""
        maps = "fractions", "uncertainty", "brightness", "rmse", "unmodelled"
        emptied = {name: _checks.bare(getattr(result, name))[:0].copy() for name in maps}
        self._result = replace(result, **emptied)
        self.classes_ = result.classes
        self.validation_ = result.validation
        self._n_features_out = len(result.classes)
        return _checks.bare(result.fractions)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. One from the earlier method of `cover` is refitted, with a warning."""
        state = {"plots": None, "intimate": None} | state
        old_model = state.pop("_model", None)
        intimate = state.pop("_intimate", False)
        super().__setstate__(state)
        if old_model is not None:
            pixels = _legacy.pixels_for_old_cover(old_model)
            pixels = reflectance(np, pixels) if intimate else pixels
            with warnings.catch_warnings(action="ignore", category=fx.DataWarning):
                self._store_result(fx.cover(pixels, self.library, self.classes))
            warn(_legacy.REFITTED_COVER, UserWarning)
