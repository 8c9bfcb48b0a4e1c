"""Results in files: a NumPy ``.npz`` with a format version and no pickled data."""

from __future__ import annotations

import os
import secrets
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

import funmix_core as fx
from funmix_core import _checks
from funmix_core._result import Unmixing
from funmix_core._xarray import is_labelled
from funmix_core.solvers.driver import Check

_VERSION = 1
_VERSION_KEY = "funmix_format"
_ARRAYS = ("abundances", "endmembers", "weights", "rmse")


def save(result: Unmixing, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result to an ``.npz`` file, whole or not at all.

    Parameters
    ----------
    result : Unmixing
        Or an `Identification`. Its arrays are brought into memory as NumPy arrays; xarray labels
        are not kept.
    path : path-like
        The file's exact name; no suffix is added.
    overwrite : bool
        Replace a file that exists.

    Raises
    ------
    OSError
        If the file exists or cannot be written. An earlier file is left as it was.
    """
    if not isinstance(result, Unmixing):
        raise TypeError(f"save takes an Unmixing, then a path; got {type(result).__name__} first")
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"{path} is not a regular file; give the name of a file to write")
    taken = FileExistsError(f"{path} exists; pass overwrite=True to replace it")
    if target.exists() and not overwrite:
        raise taken
    draft = target.with_name(f".funmix-{secrets.token_hex(6)}")
    members = _members(result)
    try:
        with draft.open("xb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        if overwrite or not target.exists():
            draft.replace(target)
            return
    except OSError as error:
        raise type(error)(
            f"{path} was not written: {error.strerror or error}; "
            "choose a folder that exists, is writable and has room"
        ) from error
    finally:
        if draft.exists():
            draft.unlink()
    raise taken


def load(path: str | os.PathLike[str]) -> Unmixing:
    """Read a result that `save` wrote.

    Parameters
    ----------
    path : path-like

    Returns
    -------
    Unmixing
        Or an `Identification`, if one was saved. It holds NumPy arrays of the saved shapes and
        dtype, such as abundances (..., r), endmembers (r, p) and weights (r, m).

    Raises
    ------
    OSError
        If the file is missing or cannot be opened.
    ValueError
        If it is no saved result, is damaged, or comes from a newer release.
    """
    if not Path(path).exists():
        raise FileNotFoundError(f"{path}: no such file; check the path")
    with Path(path).open("rb") as file:
        try:
            version, members = _read(file)
            if version == _VERSION:
                return _result(members)
        except MemoryError:
            raise
        except Exception as error:  # zipfile and NumPy meet damage with errors of many types
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:160]
            raise ValueError(
                f"{path} is damaged or is no saved result ({cause or type(error).__name__}); "
                "copy or save it again"
            ) from error
    raise ValueError(
        f"{path} has format version {version}, and this release reads version {_VERSION}; "
        "upgrade funmix-core"
    )


def _members(result: Unmixing) -> dict[str, Any]:
    arrays = [getattr(result, name) for name in _ARRAYS]
    arrays = [array.data if is_labelled(array) else array for array in arrays]
    if any(map(_checks.is_dask, arrays)):
        import dask

        arrays = dask.compute(*arrays)  # together, since both maps come from one pass
    members = {
        _VERSION_KEY: _VERSION,
        "kind": "unmixing",
        **{name: _checks.on_host(array) for name, array in zip(_ARRAYS, arrays, strict=True)},
        "objective": float(result.objective),
        "n_iter": int(result.n_iter),
        "converged": bool(result.converged),
        "history": np.array(result.history, float).reshape(-1, 3),
        "band_axis": int(result.band_axis),
        "normalize": result.normalize or "",
        "sparsity": np.nan if result.sparsity is None else float(result.sparsity),
        "shrinkage": float(result.shrinkage),
    }
    if isinstance(result, fx.Identification):
        rows = [(k, *candidate) for k, few in enumerate(result.candidates) for candidate in few]
        members["kind"] = "identification"
        members["atoms"] = np.array([-1 if atom is None else atom for atom in result.atoms], int)
        members["candidates"] = np.array(rows, float).reshape(-1, 3)
    return members


def _read(file: Any) -> tuple[int, dict[str, Any]]:
    with zipfile.ZipFile(file) as archive:
        # NumPy reads only as much as a member's header declares, which may skip its checksum.
        if name := archive.testzip():
            raise ValueError(f"the checksum of {name} is wrong")
    file.seek(0)
    with np.load(file, allow_pickle=False) as members:
        if _VERSION_KEY not in members:
            raise KeyError(_VERSION_KEY)
        version = _scalar(members, _VERSION_KEY, "iu")
        if version < 1:
            raise ValueError(f"its format version is {version}")
        return version, dict(members) if version == _VERSION else {}


def _scalar(members: Any, name: str, kinds: str, options: tuple[Any, ...] = ()) -> Any:
    value = members[name]
    if value.ndim or value.dtype.kind not in kinds or (options and value.item() not in options):
        raise ValueError(f"its {name} is not valid")
    return value.item()


def _result(members: dict[str, Any]) -> Unmixing:
    kind = _scalar(members, "kind", "U", ("unmixing", "identification"))
    axis = _scalar(members, "band_axis", "i", (-1, 0))
    arrays = {name: members[name] for name in _ARRAYS}
    A, E, B, rmse = (array if axis else array.T for array in arrays.values())
    agree = E.ndim == B.ndim == 2 and len(E) == len(B) and A.shape == (*rmse.shape, len(E))
    if not agree or any(array.dtype.kind != "f" for array in arrays.values()):
        raise ValueError("the shapes or types of its arrays do not agree")
    sparsity = _scalar(members, "sparsity", "f")
    fields = {
        **arrays,
        "objective": _scalar(members, "objective", "f"),
        "n_iter": _scalar(members, "n_iter", "iu"),
        "converged": _scalar(members, "converged", "b"),
        "history": tuple(Check(int(i), f, s) for i, f, s in members["history"].tolist()),
        "band_axis": axis,
        "normalize": _scalar(members, "normalize", "U", ("", "brightness")) or None,
        "sparsity": None if np.isnan(sparsity) else sparsity,
        "shrinkage": _scalar(members, "shrinkage", "f"),
    }
    if kind == "unmixing":
        return Unmixing(**fields)
    atoms, rows = members["atoms"].tolist(), members["candidates"].tolist()
    if len(atoms) != len(B) or not all(-1 <= atom < B.shape[1] for atom in atoms):
        raise ValueError("its atoms do not go with its weights")
    return fx.Identification(
        **fields,
        atoms=tuple(None if atom < 0 else int(atom) for atom in atoms),
        candidates=tuple(
            tuple(fx.Candidate(int(atom), excess) for owner, atom, excess in rows if owner == k)
            for k in range(len(B))
        ),
    )
