"""What `fasun`, `suns`, `misisun` and `identify` return."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from funmix_backends import backend_of, move
from funmix_backends._dynamo import outside_graph
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._labels import _stored
from funmix_core._call._labels._arguments import Fitted, on_atoms
from funmix_core._call._labels._axes import AxisLabels, labels_along
from funmix_core._call._labels._bands import BandLabels
from funmix_core._call._storage import Storable, scalar
from funmix_core._fasun._materials import Material, atom_labels, name_materials
from funmix_core._fcls._predict import abundances_of
from funmix_core.solvers.driver import Check

_ARRAYS = ("abundances", "endmembers", "weights", "rmse")


@dataclass(frozen=True, eq=False, kw_only=True)
class Unmixing(Storable):
    """Endmembers made from a library, and their fractions in each pixel.

    Arrays have the image's type and device. The shapes below are those for ``band_axis=-1``. In
    general, `abundances` has its endmembers along `band_axis`. With ``band_axis=0``, `endmembers`
    and `weights` are transposed too.

    Attributes
    ----------
    abundances : (..., r) array
        Non-negative, summing to one, and optimal for `endmembers`. NaN at pixels left out.
    endmembers : (r, p) array
        ``weights @ library``, brightest first. With ``normalize="brightness"``, the library's
        atoms have unit norm in this product.
    weights : (r, m) array
        Non-negative. Each row sums to one, or for SUnS lies in [0, 1].
    rmse : (...) array
        Root mean square residual of each pixel, in the image's units.
    objective : float
        Half the squared residual of these arrays, plus the method's penalty. With
        ``normalize="brightness"`` it is that of the unit-norm pixels.
    n_iter : int
        Iterations taken; with several starts, those of the best.
    converged : bool
        Whether the stopping test was met.
    stop_reason : {"tolerance", "stall", "max_iter", "callback"} or None
        Why the solver stopped. A stall counts as convergence: the stationarity was within 100 times
        the tolerance, and had ceased to fall. "max_iter" also stands for the limit on the passes
        over a large scene. It is None where it is not known, as in results of earlier releases.
    disagreement : (r,) array or None
        With ``n_init > 1``, how far each abundance map lies from its match in the other fits whose
        objective is within 0.5% of this one: the largest RMS difference over those fits. A map
        above about 0.02 is not determined by the data. It is zero if no other fit came that close.
    history : tuple of Check
        The solver's progress at each check.
    band_axis : int
        The axis of the image that held its bands. It is −1 for a dimension that was found by name.
    normalize : {None, "brightness"}
        The normalisation that the endmembers were fitted under.
    sparsity, shrinkage : float
        The penalties in `objective`: those of `suns` (None for convex weights) and `misisun`.
    count_reason : str or None
        With ``n_endmembers="auto"``, a sentence that says which number was chosen and why.
    minerals : tuple of tuple of str, or None
        After `name_endmembers`: the two, one or no minerals that each one's purest pixels show.
    """

    abundances: Array
    endmembers: Array
    weights: Array
    rmse: Array
    objective: float
    n_iter: int
    converged: bool
    history: tuple[Check, ...] = field(repr=False)
    band_axis: int = -1
    normalize: str | None = None
    sparsity: float | None = None
    shrinkage: float = 0.0
    count_reason: str | None = None
    minerals: tuple[tuple[str, ...], ...] | None = None
    stop_reason: str | None = None
    disagreement: Array | None = None
    _band_labels: BandLabels = ()
    _atom_labels: AxisLabels = None

    _kind = "unmixing"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._summary())})"

    def _summary(self) -> list[str]:
        return [
            f"abundances={tuple(self.abundances.shape)}",
            f"weights={tuple(self.weights.shape)}",
            f"objective={self.objective:.7g}",
            f"n_iter={self.n_iter}",
            f"converged={self.converged}",
            f"stop_reason={self.stop_reason!r}",
        ]

    @property
    def n_endmembers(self) -> int:
        """The number of endmembers, r."""
        return self.weights.shape[0 if self.band_axis else 1]

    @outside_graph
    def library_abundances(self) -> Array:
        """Compute the fraction of every library atom in every pixel.

        Returns
        -------
        (..., m) array
            ``abundances @ weights``.
        """
        return self._times(self._host_weights(), "atom")

    @outside_graph
    def class_abundances(self, labels: Sequence[Any] | np.ndarray) -> Array:
        """Sum the fractions by class, for a library with several spectra a class.

        Parameters
        ----------
        labels : (m,) array_like
            The class of each atom, as names or numbers. A Series or a DataArray is matched to the
            labels of the library's atoms, if it had any.

        Returns
        -------
        (..., c) array
            One fraction for each class, in the order of ``numpy.unique(labels)``. Those of `suns`
            need not sum to one, since its weights do not.
        """
        weights = self._host_weights()
        labels = _checks.on_host(on_atoms(self._atoms(), "labels", labels))
        if labels.shape != weights.shape[1:]:
            raise ValueError(
                f"labels must have one entry for each of the {weights.shape[1]} atoms; "
                f"got shape {labels.shape}"
            )
        classes, index = np.unique(labels, return_inverse=True)
        summed = np.array([np.bincount(index, row, len(classes)) for row in weights])
        result = self._times(summed, "class")
        return result.assign_coords({"class": classes}) if _checks.is_labelled(result) else result

    def material_names(
        self, names: Sequence[str] | None = None, classes: Sequence[str] | None = None
    ) -> list[str]:
        """Give each endmember the name that the figures and the command give it.

        Parameters
        ----------
        names, classes : sequence of str, optional
            The name and the class of each of the m atoms.

        Returns
        -------
        list of str
            r names, no two alike.
        """
        return list(map(str, self._materials(names, classes)))

    def _materials(self, names: Any, classes: Any) -> list[Material]:
        weights = self._host_weights()
        count = weights.shape[1]
        names = on_atoms(self._atoms(), "names", names)
        classes = on_atoms(self._atoms(), "classes", classes)
        classes = None if classes is None else atom_labels("classes", classes, count)
        names = atom_labels("names", names, count)
        materials = name_materials(weights, names, classes, self.minerals)
        if self.disagreement is None:
            return materials
        values = _checks.on_host(self.disagreement).tolist()
        return [replace(x, disagreement=value) for x, value in zip(materials, values, strict=True)]

    def apply(
        self,
        image: Array,
        *,
        backend: str | None = None,
        device: Any = None,
        dtype: Any = None,
        valid: Array | None = None,
    ) -> Array:
        """Find the fractions of these endmembers in another image.

        This is `fcls` in the layout and under the normalisation of this result. Like `fcls`, it
        is differentiable and can be traced.

        Parameters
        ----------
        image : (..., p) array_like
            On the same bands and scale. Labelled bands may be in any order, if the fit had labels.
        backend, device, dtype, valid
            As for `fasun`.

        Returns
        -------
        (..., r) array
            NaN at pixels left out, even if that is all of them.
        """
        return abundances_of(
            image,
            self.endmembers,
            valid,
            fitted_bands=self._band_labels,
            backend=backend,
            device=device,
            dtype=dtype,
            band_axis=self.band_axis,
            normalize=self.normalize,
        )

    def _members(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in _ARRAYS},
            "objective": float(self.objective),
            "n_iter": int(self.n_iter),
            "converged": bool(self.converged),
            "history": np.array(self.history, float).reshape(-1, 3),
            "band_axis": int(self.band_axis),
            "normalize": self.normalize or "",
            "sparsity": np.nan if self.sparsity is None else float(self.sparsity),
            "shrinkage": float(self.shrinkage),
            "count_reason": self.count_reason or "",
            "minerals": np.array([(*own, "", "")[:2] for own in self.minerals or ()], str),
            "stop_reason": self.stop_reason or "",
            "disagreement": np.array([]) if self.disagreement is None else self.disagreement,
            **_stored.to_members("band_labels", self._fitted().band_labels(self._end)),
            **_stored.to_members("atom_labels", [self._atoms()]),
        }

    @classmethod
    def _fields(cls, members: dict[str, Any]) -> dict[str, Any]:
        axis = scalar(members, "band_axis", "i")
        arrays = {name: members[name] for name in _ARRAYS}
        A, E, B, rmse = arrays.values()
        E, B = (E, B) if axis else (E.T, B.T)
        agree = E.ndim == B.ndim == 2 and len(E) == len(B)
        agree = agree and _checks.is_layered(A.shape, rmse.shape, len(E), axis)
        if not agree or any(array.dtype.kind != "f" for array in arrays.values()):
            raise ValueError("the shapes or types of its arrays do not agree")
        minerals = members.get("minerals", np.array([], str))
        if minerals.dtype.kind != "U" or minerals.shape not in ((0,), (len(E), 2)):
            raise ValueError("its minerals do not go with its endmembers")
        disagreement = members.get("disagreement", np.array([]))
        if disagreement.dtype.kind != "f" or disagreement.shape not in ((0,), (len(E),)):
            raise ValueError("its disagreement does not go with its endmembers")
        sparsity = scalar(members, "sparsity", "f")
        atoms = _stored.from_members(members, "atom_labels", B.shape[1])
        return {
            **arrays,
            "objective": scalar(members, "objective", "f"),
            "n_iter": scalar(members, "n_iter", "iu"),
            "converged": scalar(members, "converged", "b"),
            "history": tuple(Check(int(i), f, s) for i, f, s in members["history"].tolist()),
            "band_axis": axis,
            "normalize": scalar(members, "normalize", "U", ("", "brightness")) or None,
            "sparsity": None if np.isnan(sparsity) else sparsity,
            "shrinkage": scalar(members, "shrinkage", "f"),
            "count_reason": str(members.get("count_reason", "")) or None,
            "minerals": tuple(tuple(filter(None, pair)) for pair in minerals.tolist()) or None,
            "stop_reason": str(members.get("stop_reason", "")) or None,
            "disagreement": disagreement if disagreement.size else None,
            "_band_labels": _stored.from_members(members, "band_labels", E.shape[1]),
            "_atom_labels": atoms[0] if atoms else None,
        }

    def _used(self) -> Array:
        """Return the pixels that were not left out, on the host or lazily, with any labels."""
        rmse = _checks.bare(self.rmse)
        used = ~np.isnan(rmse if _checks.is_dask(rmse) else _checks.on_host(rmse))
        return self.rmse.copy(data=used) if _checks.is_labelled(self.rmse) else used

    def _require_pixels_of(self, image: Array) -> None:
        """Refuse an image that this cannot have been fitted to. Labels are checked elsewhere."""
        if _checks.is_labelled(image) or _checks.is_dataset(image):
            return
        ours = tuple(self.rmse.shape)
        theirs = tuple(image.shape)
        if len(theirs) != len(ours) + 1 or _checks.pixel_shape(theirs, self.band_axis) != ours:
            raise ValueError(
                f"result has pixels {ours} but image has shape {theirs}; "
                "pass the image that it was fitted to"
            )

    @property
    def _end(self) -> int:
        """The axis of `endmembers` that holds the bands, and that of `weights` for the atoms."""
        return -1 if self.band_axis else 0

    def _fitted(self) -> Fitted:
        return Fitted(self.endmembers, self._band_labels)

    def _atoms(self) -> AxisLabels:
        """Return the labels of the library's atoms, from the weights if those have any."""
        own = labels_along(self.weights, self._end)
        return self._atom_labels if own is None else own

    def _host_weights(self) -> np.ndarray:
        """Return the weights as NumPy (r, m), whatever the layout."""
        weights = _checks.on_host(self.weights)
        return weights if self.band_axis else weights.T

    def _times(self, matrix: np.ndarray, dim: str) -> Array:
        """Multiply the abundances by `matrix` (r, c) along their endmember axis."""
        labelled = _checks.is_labelled(self.abundances)
        A = self.abundances.data if labelled else self.abundances
        dtype = _checks.dtype_name(A.dtype)
        if _checks.is_dask(A):
            product = self._multiply(np, A, matrix.astype(dtype))
        else:
            values = np.prod(A.shape, dtype=object) // len(matrix) * matrix.shape[1]
            _checks.size(f"{dim} abundances", values, "multiply a part of the abundances instead")
            backend = backend_of(A)
            assert backend is not None
            shard = backend._sharder(A)
            with backend.scope(dtype):
                arrays = (move(x, backend, dtype) for x in (A, matrix))
                product = self._multiply(backend.xp, *arrays)
                layers = self.band_axis % A.ndim
                product = shard(product, [None if k == layers else k for k in range(A.ndim)])
        if not labelled:
            return product
        like = self.abundances.isel(endmember=0, drop=True)
        like = like.expand_dims({dim: matrix.shape[1]}, self.band_axis).copy(False, data=product)
        return like.assign_coords({dim: self.weights[dim]}) if dim in self.weights.coords else like

    def _multiply(self, xp: Any, A: Array, matrix: Array) -> Array:
        product = xp.tensordot(xp.moveaxis(A, self.band_axis, -1), matrix, axes=1)
        return xp.moveaxis(product, -1, self.band_axis)


class Candidate(NamedTuple):
    """An atom that an endmember might be.

    Attributes
    ----------
    atom : int
        Its row in the library.
    excess : float
        The relative rise of the squared residual when it takes the blend's place.
    """

    atom: int
    excess: float

    def __repr__(self) -> str:
        return f"Candidate(atom={self.atom}, excess={self.excess:.3g})"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Identification(Unmixing):
    """An `Unmixing` whose endmembers are single atoms wherever one atom explains them.

    Attributes
    ----------
    atoms : tuple of int or None
        For each endmember, the atom that it is; None for one that stays a blend.
    candidates : tuple of tuple of Candidate
        For each endmember, up to three atoms, the best first.
    """

    atoms: tuple[int | None, ...]
    candidates: tuple[tuple[Candidate, ...], ...]

    _kind = "identification"

    def _summary(self) -> list[str]:
        return [f"atoms={self.atoms}", *super()._summary()]

    def _members(self) -> dict[str, Any]:
        rows = [(k, *candidate) for k, few in enumerate(self.candidates) for candidate in few]
        return super()._members() | {
            "atoms": np.array([-1 if atom is None else atom for atom in self.atoms], int),
            "candidates": np.array(rows, float).reshape(-1, 3),
        }

    @classmethod
    def _fields(cls, members: dict[str, Any]) -> dict[str, Any]:
        fields = super()._fields(members)
        r, m = fields["weights"].shape[:: 1 if fields["band_axis"] else -1]
        atoms = members["atoms"].tolist()
        rows = members["candidates"].tolist()
        if len(atoms) != r or not all(-1 <= atom < m for atom in atoms):
            raise ValueError("its atoms do not go with its weights")
        return fields | {
            "atoms": tuple(None if atom < 0 else int(atom) for atom in atoms),
            "candidates": tuple(
                tuple(Candidate(int(atom), excess) for owner, atom, excess in rows if owner == k)
                for k in range(r)
            ),
        }


def require_unmixing(result: Any) -> Unmixing:
    """Return `result` if it is one."""
    if not isinstance(result, Unmixing):
        raise TypeError(
            f"result must be an Unmixing, as fasun returns; got {type(result).__name__}"
        )
    return result
