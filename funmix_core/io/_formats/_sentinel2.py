"""A Sentinel-2 L2A product: a ``.SAFE`` folder with one JPEG 2000 file for each band."""

import re
from dataclasses import replace
from pathlib import Path

from ..._base._checks import listing
from ..._call._labels._band_names import band_key
from ..._call._labels._sensors import SATELLITES, SENTINEL_2
from .._arrays._raster import open_band
from .._arrays._views import Enlarged, Masked, Stack
from .._files import Request, read_xml
from .._metadata._fields import image_of
from .._metadata._which_sensor import sensors_in
from .._records import Image, advice, decision
from ._masks import Mask, standard_masks, with_masks

KEYWORDS = ("variable",)

_METADATA = "MTD_MSIL2A.xml"
_FILE = re.compile(r".*_(B\d[\dA]|SCL)_(\d+m)\.(jp2|tiff?)", re.IGNORECASE)


def can_open(path: Path, start: bytes) -> bool:
    """Take the folder or its metadata."""
    if start:
        return path.name == _METADATA
    return path.suffix.upper() == ".SAFE" or (path / _METADATA).is_file()


def open_image(path: Path, request: Request) -> Image:
    """Stack the bands of one resolution: by default 20 m, the finest with the infrared ones."""
    folder = path if path.is_dir() else path.parent
    if not (folder / _METADATA).is_file():
        raise ValueError(f"it has no {_METADATA}; give a whole product of Level-2A, not of 1C")
    grids: dict[str, dict[str, Path]] = {}
    for file in sorted(folder.glob("GRANULE/*/IMG_DATA/*/[!.]*")):
        if found := _FILE.fullmatch(file.name):
            grids.setdefault(found[2], {})[band_key(found[1]) or "SCL"] = file
    grids = {size: files for size, files in grids.items() if files.keys() & SENTINEL_2.numbered}
    if not grids:
        raise ValueError("it has no bands under GRANULE/*/IMG_DATA; download the product again")
    size = request.variable or max(grids, key=lambda size: (size == "20m", len(grids[size])))
    if size not in grids:
        raise ValueError(
            f"it has bands at {listing(grids)}; {advice('variable', 'image')} with one"
        )
    names = [name for name in SENTINEL_2.numbered if name in grids[size]]
    bands = [open_band(grids[size][name]) for name in names]

    root = read_xml(folder / _METADATA)
    centres = {
        band_key(node.get("physicalBand", "")): node.findtext("wavelength/central")
        for node in root.iter("spectral_information")
    }
    offsets = {node.get("band_id"): node.text for node in root.iter("boa_add_offset")}
    by_name = {name: offsets.get(str(k)) for k, name in enumerate(SENTINEL_2.numbered)}
    factors = (node.text for node in root.iter() if node.tag.endswith("boa_quantification_value"))
    spoken = sensors_in(f"{root.findtext('.//spacecraft_name')} {folder.resolve().name}")
    table = next((s for s in spoken if s in SATELLITES), SENTINEL_2).table
    fields = {
        "band names": names,
        "wavelength": [centres.get(name) or table[name][0] for name in names],
        "wavelength units": "nm",
        "fwhm": [table[name][1] for name in names],
        "data ignore value": 0,
        "data offset values": [by_name[name] or ("nan" if offsets else 0) for name in names],
        "reflectance scale factor": next(factors, None) or "",
    }
    data = Masked(Stack([band for band, _ in bands]))
    message = f"The image is the Sentinel-2 bands {listing(names, 13)} at {size}"
    message += f", out of {listing(grids)}." if len(grids) > 1 else "."
    note = decision("image variable", message, "variable")
    image = replace(image_of(data, fields, bands[0][1], request), decisions=(note,))

    def masks() -> list[Mask]:
        found = sorted(folder.glob(f"GRANULE/*/IMG_DATA/*/[!.]*_SCL_{size}.*"))
        found = found or sorted(folder.glob("GRANULE/*/IMG_DATA/*/[!.]*_SCL_*"))
        for file in (file for file in found if _FILE.fullmatch(file.name)):
            return standard_masks("SCL", Enlarged(open_band(file)[0], len(data)), names)
        return []

    return with_masks(image, masks, request)
