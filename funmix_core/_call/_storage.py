"""Results in files: a NumPy ``.npz`` with a format version and no pickled data."""

from __future__ import annotations

import os
import secrets
import zipfile
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from funmix_core._base import _checks

_VERSION = 1
"""The version of the file format. `load` refuses any other."""

_VERSION_KEY = "funmix_format"

_CLASS_OF_KIND: dict[str, type[Storable]] = {}
"""The class of result for each value that a file's member "kind" may have."""

_MAX_CAUSE_LENGTH = 160
"""The most characters of another library's error that a message quotes: about two lines."""


class Storable:
    """The base class of results that can be saved.

    A subclass sets `_kind`, the name under which files record its type, and implements `_members`
    and `_fields`. Defining it registers it with `load`.
    """

    _kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        _CLASS_OF_KIND.setdefault(cls._kind, cls)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the result to a versioned ``.npz`` file, which `funmix_core.load` reads.

        Parameters
        ----------
        path : path-like
        overwrite : bool
            Replace an existing file.
        """
        save(self, path, overwrite=overwrite)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Any:
        """Read a saved result, with NumPy arrays; the same as `funmix_core.load`."""
        return load(path)

    def _members(self) -> dict[str, Any]:
        """Return the file's members by name: arrays of any library, and scalars."""
        raise NotImplementedError

    @classmethod
    def _fields(cls, members: dict[str, Any]) -> dict[str, Any]:
        """Return the constructor's arguments from a file's members; raise if they are invalid."""
        raise NotImplementedError


def save(result: Storable, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result to an ``.npz`` file, whole or not at all.

    Parameters
    ----------
    result : Unmixing, Identification, Cover or Minerals
        Its arrays are brought into memory as NumPy arrays. The labels of its bands and atoms are
        kept, so that later input can be matched to them. The coordinates of its pixels are not.
    path : path-like
        The file's exact name; no suffix is added.
    overwrite : bool
        Replace a file that exists.

    Raises
    ------
    OSError
        If the file exists or cannot be written. An earlier file is left as it was.
    """
    if not isinstance(result, Storable):
        raise TypeError(
            "save takes an Unmixing, a Cover or a Minerals, then a path; "
            f"got {type(result).__name__} first"
        )
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"{path} is not a regular file; give the name of a file to write")
    exists_error = FileExistsError(f"{path} exists; pass overwrite=True to replace it")
    if target.exists() and not overwrite:
        raise exists_error
    # Write to a temporary file and then rename it, so that a failure leaves no partial file.
    temporary = target.with_name(f".funmix-{secrets.token_hex(6)}")
    members = _members_on_host(result)
    try:
        with temporary.open("xb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        if overwrite or not target.exists():  # another process may have made it meanwhile
            temporary.replace(target)
            return
    except OSError as error:
        raise type(error)(
            f"{path} was not written: {error.strerror or error}; "
            "choose a folder that exists, is writable and has room"
        ) from error
    finally:
        if temporary.exists():
            temporary.unlink()
    raise exists_error


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that `save` wrote.

    Parameters
    ----------
    path : path-like

    Returns
    -------
    Unmixing, Identification, Cover or Minerals
        Whichever was saved. It holds NumPy arrays of the saved shapes and dtype.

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
                cls = _CLASS_OF_KIND[scalar(members, "kind", "U", tuple(_CLASS_OF_KIND))]
                return cls(**cls._fields(members))
        except MemoryError:
            raise
        except Exception as error:  # a damaged file makes zipfile and NumPy raise many types
            cause = str(error)[:_MAX_CAUSE_LENGTH]
            if isinstance(error, KeyError):
                cause = f"it lacks {error}"
            raise ValueError(
                f"{path} is damaged or is no saved result ({cause or type(error).__name__}); "
                "copy or save it again"
            ) from error
    raise ValueError(
        f"{path} has format version {version}, and this release reads version {_VERSION}; "
        "upgrade funmix-core"
    )


def _members_on_host(result: Storable) -> dict[str, Any]:
    """Return all that the file will hold, with the result's own members as NumPy arrays."""
    members = result._members()
    values = _checks.computed(map(_checks.bare, members.values()))
    members = dict(zip(members, map(_checks.on_host, values), strict=True))
    return {_VERSION_KEY: _VERSION, "kind": result._kind, **members}


def _read(file: Any) -> tuple[int, dict[str, Any]]:
    """Return a file's format version, and its members if that version is the current one."""
    with zipfile.ZipFile(file) as archive:
        # zipfile verifies a member's checksum only on reaching its end. NumPy reads only as much as
        # the array's header declares, so damage to that header could go unnoticed.
        if name := archive.testzip():
            raise ValueError(f"the checksum of {name} is wrong")
    file.seek(0)
    with np.load(file, allow_pickle=False) as members:
        if _VERSION_KEY not in members:
            raise KeyError(_VERSION_KEY)
        version = scalar(members, _VERSION_KEY, "iu")
        if version < 1:
            raise ValueError(f"its format version is {version}")
        return version, dict(members) if version == _VERSION else {}


def scalar(members: Any, name: str, kinds: str, options: tuple[Any, ...] = ()) -> Any:
    """Return the member `name` as a Python scalar.

    Its ``dtype.kind`` must be one of the letters in `kinds`, and its value one of the `options`
    if any are given.
    """
    value = members[name]
    if value.ndim or value.dtype.kind not in kinds or (options and value.item() not in options):
        raise ValueError(f"its {name} is not valid")
    return value.item()
