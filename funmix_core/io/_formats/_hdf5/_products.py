"""What sets each product apart. All else is found by its name, as in any HDF5 or NetCDF file."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..._arrays._lazy import Stored
from ..._arrays._views import Errors, Flags, Layer
from ..._files import RefusalError, named_like
from ..._metadata._fields import Fields
from .._masks import Mask
from ._file import File, opened

_EMIT_001 = ("cloud", "cirrus", "water", "spacecraft", "dilated cloud", "AOD", "H2O", "aggregate")


@dataclass(frozen=True)
class Product:
    """How the paths of a product's cubes end, where their bands lie, and what else it has."""

    name: str
    cubes: str
    band_axis: int
    masks: Callable[[File], list[Mask]] | None = None
    fields: Callable[[File, str], Fields] | None = None
    sign: str = ""  # a group that it must have too
    errors: Callable[[File, str, tuple[int, ...]], Errors | None] | None = None  # of single values


def _layers(file: File, pattern: str, clouds: bool = True, **flagged: Any) -> list[Mask]:
    return [
        Mask(name.rpartition("/")[2], Flags(Layer(file.source(name)), **flagged), clouds)
        for name in file.arrays(2, pattern)
    ]


def _emit_masks(file: File) -> list[Mask]:
    """Take the newest mask of the same scene. Versions differ in their layers and their order."""
    name = file.given.name
    time = re.search(r"_\d{8}T\d{6}", name)
    twin = name.replace("_RFL", "_MASK")
    found = named_like(file.given.parent, re.escape(twin)) if twin != name else []
    if time:
        found += named_like(file.given.parent, rf"EMIT_L2A_MASK_\d+{time[0]}[\d_]*\.nc")
    if not found:
        return []
    path = max(found)
    with opened(path, f"HDF5 in {path.name}") as masks:
        if "/mask" not in masks.arrays(3):
            raise RefusalError(f"{path.name} holds no mask; download it again, or move it away")
        layers, labels = Stored(masks.source("/mask"), (0, 1, 2)), masks.value("maskbands", "/mask")
    labels = labels.split(",") if isinstance(labels, str) else _EMIT_001
    if len(labels) != layers.shape[2]:
        raise RefusalError(f"{path.name} does not name its layers; download it again")
    # Water is a surface like any other, and probabilities and distances are no flags.
    wanted = re.compile(r"(cloud|cirrus|spacecraft)[ _]?(flag)?$", re.IGNORECASE)
    flagged = [k for k, label in enumerate(labels) if wanted.search(label.strip())]
    return [Mask(path.name, Flags(layers, (1,), layers=flagged))]


def _pace_masks(file: File) -> list[Mask]:
    """Take the flags of cloud or ice, and of a saturated or misplaced pixel."""
    found = []
    for name in file.arrays(2, "l2_flags"):
        meanings = str(file.attribute(name, "flagmeanings")).split()
        for clouds, flags in ((True, {"CLDICE"}), (False, {"HILT", "NAVFAIL"})):
            if bits := sum(1 << k for k, meaning in enumerate(meanings) if meaning in flags):
                found += _layers(file, "l2_flags", clouds, bits=bits)
    return found


def _neon_masks(file: File) -> list[Mask]:
    """Take ATCOR's classes of cloud over land and water and of thick cirrus, and of saturation."""
    name = "Haze_(Water_Cloud|Cloud_Water)_Map"
    return _layers(file, name, values=(15, 16, 18, 19)) + _layers(file, name, False, values=(6,))


def _tanager_masks(file: File) -> list[Mask]:
    clouds = _layers(file, "beta_(cloud|cirrus)_mask", values=(1,))
    return clouds + _layers(file, "nodata_pixels", False, values=(1,))


def _prisma_errors(file: File, cube: str, axes: tuple[int, ...]) -> Errors | None:
    """Flag the invalid and the saturated values. Code 2 is a negative one: dark, but sound."""
    name = re.sub("(?i)_Cube$", "_PIXEL_L2_ERR_MATRIX", cube)
    fits = name in file.datasets and file.datasets[name].shape == file.datasets[cube].shape
    return Errors(file.stored(name, axes), (0, 2)) if fits else None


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
    Product("NEON", "Reflectance/Reflectance_Data", 2, _neon_masks, _neon_fields),
    Product(
        "PRISMA",
        "PRS_L2._HCO/Data Fields/(VNIR|SWIR)_Cube",
        1,
        fields=_prisma_fields,
        errors=_prisma_errors,
    ),
    Product("Tanager", "HYP/Data Fields/surface_reflectance", 0, _tanager_masks),
    Product("PACE", "geophysical_data/rhos", 2, _pace_masks),
)
