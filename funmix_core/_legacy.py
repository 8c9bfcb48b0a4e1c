"""All that serves files, states and pickles from earlier releases.

What a user stored with one release must open in every later one. Stored data follows names: a
pickle names the module of each class, and the keys of a saved `Cover` and of a `Stepper` state were
once the names of fields. The tables here tie those names to today's, so that the rest of the code
is free to move and to be renamed.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

# Pickles

_MOVED_MODULES: dict[str, dict[str, str]] = {
    "funmix_core": dict.fromkeys(
        (
            *("_counting", "_identify", "_methods", "_result", "_stepper", "_storage", "_warnings"),
            *("_api", "_api._counting", "_api._cover", "_api._fasun", "_api._fcls"),
            *("_api._identify", "_api._minerals", "_api._smooth", "_api._stepper"),
            *("_results", "_results._cover", "_results._minerals", "_results._storage"),
            "_results._unmixing",
        ),
        "funmix_core",
    )
    | {"_results._mineral_names": "funmix_core.library"},
    "funmix_core.io": {
        "_image": "funmix_core.io",
        "_library": "funmix_core.io",
        "_lazy": "funmix_core.io._arrays._lazy",
        "_pixels": "funmix_core.io._arrays._pixels",
        "_raster": "funmix_core.io._arrays._raster",
        "_views": "funmix_core.io._arrays._views",
    },
}
"""For each package, its modules that are gone, and the module that has their names today."""


def register_moved_modules(package: str) -> None:
    """Let pickles import the modules that `package` once had. Call it last in its ``__init__``."""
    for old, new in _MOVED_MODULES[package].items():
        sys.modules[f"{package}.{old}"] = sys.modules[new]


# The state of a Stepper

_STEPPER_KEYS = {
    "problem": {
        "l1_weight": "cost",
        "shrinkage": "pull",
        "linear_term": "tilt",
        "value_at_zero": "energy",
        "constant": "level",
    },
    "Accelerated": {
        "secant_steps": "moves",
        "secant_changes": "changes",
        "predicted_reduction": "promise",
        "predicted_curvature": "stiffness",
    },
}
"""For each record in a state, the fields that are stored under another name."""


def stepper_key(record: str, field: str) -> str:
    """Return the key of a field of the "problem", or of the state of the solver named `record`."""
    return f"_{record}_{_STEPPER_KEYS.get(record, {}).get(field, field)}"


def upgrade_stepper_state(
    state: Mapping[str, Any], restart: Callable[[Any, Any, Any], Mapping[str, Any]]
) -> Mapping[str, Any]:
    """Carry the default solver's state from format 1 to format 2, and leave any other as it is.

    Format 1 held the iterate of a momentum method, of which only the weights are of use now.
    ``restart(weights, objective, stationarity)`` returns today's entries for a start from them.
    """
    if "_Accelerated_ahead" not in state:
        return state
    entries = restart(*(state[f"_Accelerated_{x}"] for x in ("B", "objective", "stationarity")))
    kept = {key: x for key, x in state.items() if not key.startswith("_Accelerated_")}
    return {**kept, **entries, "_version": state["_version"] + 1}


# A saved or pickled Cover

_COVER_KEYS = {
    "ridge_operator": "data",
    "class_weights": "counted",
    "class_areas": "areas",
    "dark_norm": "dark",
    "max_relative_residual": "poor",
    "shrinkage_threshold": "trace",
    "variance_scale": "variance",
    "regression_blend": "guide_share",
    "regression_axes": "guide_axes",
    "regression_origin": "guide_origin",
    "regression_centres": "guide_centres",
    "regression_coefficients": "guide_weights",
    "plot_scales": "plot_gains",
    "plot_coefficients": "plot_weights",
    "plot_uncertainty_scale": "plot_spread",
}
"""The fields of a `CoverModel` that are stored under another name, in old and new files alike."""

COVER_WITHOUT_MODEL = (
    "this Cover holds only maps, as those stored by earlier releases do, so it cannot be applied; "
    "run funmix_core.cover again, and apply its result"
)


def cover_key(field: str) -> str:
    """Return the key under which a `Cover` stores a field of its `CoverModel`."""
    return _COVER_KEYS.get(field, field)


def maps_absent_from_cover(members: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the maps that a saved `Cover` lacks because its release did not make them.

    The map "unmodelled" came with the stored model, so a file that has a model must have the map.
    """
    has_model = any(name.startswith("model_") for name in members)
    return () if has_model or "unmodelled" in members else ("unmodelled",)


# The FaSUn and SUnS estimators


def with_later_unmixer_fields(state: dict[str, Any]) -> dict[str, Any]:
    """Give a pickled estimator the parameters and attributes that came after its release."""
    fitted = {"stop_reason_": None, "disagreement_": None, "_band_labels": ()}
    return {"n_init": 1} | (fitted if "components_" in state else {}) | state


# The Cover estimator

REFITTED_COVER = (
    "this Cover estimator was pickled with an earlier method of cover, so it has been fitted again "
    "on pixels simulated from its stored model, and its fractions will differ a little; fit it to "
    "your scene again, and store that"
)
_SIMULATED_PIXELS = 1000  # as many as `cover` takes from a scene to fit its model


def pixels_for_old_cover(model: tuple[np.ndarray, ...]) -> np.ndarray:
    """Simulate pixels (n, p) with the errors that an estimator of the earlier method had learnt.

    Its model holds the atoms at unit norm, the reciprocals of their norms, and a matrix that
    whitens the residuals of unit-norm pixels to a total variance of one. The pixels are albedo if
    the estimator was fitted to intimate mixtures.
    """
    atoms, _, _, reciprocal_norms, whitening, *_ = (x.astype(float) for x in model)
    rng = np.random.default_rng(0)
    m, p = atoms.shape
    n = _SIMULATED_PIXELS
    first, second = (atoms / reciprocal_norms[:, None])[rng.integers(m, size=(2, n))]
    Y = first + rng.random((n, 1)) * (second - first)
    noise = rng.standard_normal((n, p)) @ np.linalg.inv(whitening) / p**0.5
    return Y + np.linalg.norm(Y, axis=1, keepdims=True) * noise
