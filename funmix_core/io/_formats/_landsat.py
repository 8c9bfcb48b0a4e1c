"""A Landsat Collection 2 Level-2 product: one GeoTIFF for each band, and an MTL file."""

import re
from dataclasses import replace
from pathlib import Path

from ..._base._checks import listing
from .._arrays._raster import open_band
from .._arrays._views import Stack
from .._files import MAX_HEADER_BYTES, Request, named_like, read_text, read_xml
from .._metadata._fields import Fields, image_of
from .._metadata._which_sensor import sensors_in
from .._records import Image, advice, decision
from ._masks import Mask, standard_masks, with_masks

_BAND = r"_SR_B\d\.tiff?"
_MTL = r"_MTL\.(txt|xml|json)"
_GROUP = "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS"  # the same keys come again for Level-1
_COLLECTION_2 = {"MULT": "2.75e-5", "ADD": "-0.2"}


def can_open(path: Path, start: bytes) -> bool:
    """Take an MTL file, or a folder of bands."""
    if start:
        return bool(re.search(_MTL + "$", path.name, re.IGNORECASE))
    return bool(named_like(path, ".*" + _BAND))


def open_image(path: Path, request: Request) -> Image:
    """Stack the bands of surface reflectance."""
    folder = path if path.is_dir() else path.parent
    files = named_like(folder, ".*" + _BAND) if path.is_dir() else [path]
    scenes = {re.sub(f"({_BAND}|{_MTL})$", "", file.name, flags=re.IGNORECASE) for file in files}
    if len(scenes) > 1:
        raise ValueError(f"it holds the scenes {listing(sorted(scenes))}; give the MTL file of one")
    scene = scenes.pop()
    if not (files := named_like(folder, re.escape(scene) + _BAND)):
        raise ValueError(f"no {scene}_SR_B*.TIF lies beside it; download the Level-2 bands")
    names = [file.stem[-2:].upper() for file in files]
    bands = [open_band(file) for file in files]
    fields: Fields = {"band names": names, "data ignore value": 0}
    mtl = named_like(folder, re.escape(scene) + _MTL)
    source = path if path.is_file() else mtl[-1] if mtl else None
    stated, spacecraft = _parameters(source) if source else ({}, "")
    for key, word in (("data gain values", "MULT"), ("data offset values", "ADD")):
        if source:
            fields[key] = [stated.get(f"REFLECTANCE_{word}_BAND_{name[1]}", "") for name in names]
            if not all(fields[key]):
                raise ValueError(f"{source.name} lacks a band in {_GROUP}; download it again")
        elif re.search(r"_L2S[PR]_.*_02_", scene):
            fields[key] = [_COLLECTION_2[word]]
    spoken = (s for s in sensors_in(spacecraft) or sensors_in(scene) if "Landsat" in s.name)
    if sensor := next(spoken, None):
        known = sensor.fields(names)
        fields |= {"wavelength": known["wavelengths"], "fwhm": known["widths"]}
        fields["wavelength units"] = known["units"]
    elif request.wavelengths is None:
        raise ValueError(f"it does not say which Landsat it is from; {advice('image_wavelengths')}")
    image = image_of(Stack([band for band, _ in bands]), fields, bands[0][1], request)
    message = (
        f"The image is the bands {listing(names, 9)} of {sensor.name if sensor else 'Landsat'}, "
    )
    message += f"calibrated by {source.name}." if source else "with no MTL file beside them."
    image = replace(image, decisions=(decision("product", message, "image_wavelengths"),))

    def masks() -> list[Mask]:
        return [
            mask
            for layer in ("QA_PIXEL", "QA_RADSAT")
            for file in named_like(folder, rf"{re.escape(scene)}_{layer}\.tiff?")[:1]
            for mask in standard_masks(layer, open_band(file)[0], names)
        ]

    return with_masks(image, masks, request)


def _parameters(mtl: Path) -> tuple[dict[str, str], str]:
    """Return the calibration of surface reflectance, and the spacecraft's name."""
    if mtl.suffix.lower() == ".xml":
        root = read_xml(mtl)
        stated = {node.tag.upper(): node.text for node in root.findall(f".//{_GROUP.lower()}/*")}
        return stated, root.findtext(".//spacecraft_id") or ""
    text = read_text(mtl, MAX_HEADER_BYTES)
    group = re.split(r"END_GROUP|\}", text.partition(_GROUP)[2], maxsplit=1)[0]
    spacecraft = re.search(r"SPACECRAFT_ID\W+(\w+)", text)
    pairs = re.findall(r'(REFLECTANCE_\w{1,20})"? *[=:] *"?([^\s",]+)', group)
    return dict(pairs), spacecraft[1] if spacecraft else ""
