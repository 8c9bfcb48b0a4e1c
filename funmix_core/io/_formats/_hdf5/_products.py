"""What sets each product apart. All else is found by its name, as in any HDF5 or NetCDF file."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..._arrays._lazy import Stored
from ..._arrays._views import Flags, Layer
from ..._files import RefusalError
from ..._metadata._fields import Fields
from ._file import File, opened


@dataclass(frozen=True)
class Product:
    """How the paths of a product's cubes end, where their bands lie, and what else it has."""

    name: str
    cubes: str
    band_axis: int
    masks: Callable[[File], dict[str, Flags]] | None = None
    fields: Callable[[File, str], Fields] | None = None
    sign: str = ""  # a group that it must have too


def _layers(file: File, pattern: str, **flagged: Any) -> dict[str, Flags]:
    found = file.arrays(2, pattern)
    return {name.rpartition("/")[2]: Flags(Layer(file.source(name)), **flagged) for name in found}


def _emit_masks(file: File) -> dict[str, Flags]:
    path = file.given.with_name(file.given.name.replace("_RFL", "_MASK"))
    if path == file.given or not path.is_file():
        return {}
    with opened(path, f"HDF5 in {path.name}") as masks:
        if "/mask" not in masks.arrays(3):
            raise RefusalError(f"{path.name} holds no mask; download it again, or move it away")
        layers = Stored(masks.source("/mask"), (0, 1, 2))
    # Cloud, cirrus, spacecraft and dilated cloud; water is a surface like any other.
    return {path.name: Flags(layers, (1,), layers=(0, 1, 3, 4))}


def _pace_masks(file: File) -> dict[str, Flags]:
    for name in file.arrays(2, "l2_flags"):
        if "CLDICE" in (meanings := str(file.attribute(name, "flagmeanings")).split()):
            return _layers(file, "l2_flags", bits=1 << meanings.index("CLDICE"))
    return {}


def _neon_fields(file: File, cube: str) -> Fields:
    centres = file.value("wavelength", cube, file.datasets[cube].shape[2])
    windows = [file.value(f"bandwindow{k}nanometers", cube, 2) for k in (1, 2)]
    if centres is None or not (windows := [w for w in windows if w is not None]):
        return {}
    return {"bbl": [all(not low <= c <= high for low, high in windows) for c in centres]}


def _prisma_fields(file: File, cube: str) -> Fields:
    part = "vnir" if re.search("VNIR_Cube$", cube, re.IGNORECASE) else "swir"
    names = (f"listcw{part}", f"listfwhm{part}", f"l2scale{part}min", f"l2scale{part}max")
    centres, widths, low, high = found = [file.attribute("", name) for name in names]
    if any(value is None for value in found):
        raise RefusalError(f"it lacks the bands or the L2 scale of {cube}; give a product of L2")
    gains = {"data gain values": (high - low) / 65535, "data offset values": low}
    return {"wavelength": centres, "fwhm": widths} | gains


PRODUCTS = (
    Product("AVIRIS", "reflectance/reflectance", 0),
    Product("EMIT", "reflectance", 2, _emit_masks, sign="/sensor_band_parameters"),
    Product(
        "NEON",
        "Reflectance/Reflectance_Data",
        2,
        # ATCOR's classes of cloud over land, cloud over water, and thick cirrus.
        lambda file: _layers(file, "Haze_(Water_Cloud|Cloud_Water)_Map", values=(15, 16, 18, 19)),
        _neon_fields,
    ),
    Product("PRISMA", "PRS_L2._HCO/Data Fields/(VNIR|SWIR)_Cube", 1, fields=_prisma_fields),
    Product(
        "Tanager",
        "HYP/Data Fields/surface_reflectance",
        0,
        lambda file: _layers(file, "beta_(cloud|cirrus)_mask", values=(1,)),
    ),
    Product("PACE", "geophysical_data/rhos", 2, _pace_masks),
)
