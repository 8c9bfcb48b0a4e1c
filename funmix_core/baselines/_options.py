"""The keywords that every baseline shares with `fasun`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, TypedDict

from funmix_core._call import Call, open_call, open_run
from funmix_core._typing import Array
from funmix_core.solvers.driver import Check, Run


class Options(TypedDict, total=False):
    """See `fasun`."""

    backend: str | None
    device: Any
    dtype: Any
    valid: Array | None
    band_axis: int | str
    normalize: Literal["brightness"] | None
    progress: bool
    callback: Callable[[Check], object] | None


@contextmanager
def open_method(
    title: str, image: Array, library: Array, max_iter: int, tol: float, options: Options
) -> Iterator[tuple[Call, Run]]:
    """Check the arguments of a baseline, and enter the scope of its backend."""
    if unknown := sorted(set(options) - set(Options.__annotations__)):
        raise TypeError(f"{title}() got an unexpected keyword argument {unknown[0]!r}")
    with (
        open_call(
            image,
            library,
            "library",
            backend=options.get("backend"),
            device=options.get("device"),
            dtype=options.get("dtype"),
            valid=options.get("valid"),
            band_axis=options.get("band_axis", -1),
            normalize=options.get("normalize"),
        ) as call,
        open_run(
            title, max_iter, tol, options.get("progress", False), options.get("callback")
        ) as run,
    ):
        yield call, run
