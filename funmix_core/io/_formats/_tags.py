"""The places where programs put band metadata in a dataset that GDAL reads."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._call._labels._band_names import stated_in
from ..._call._labels._scales import gain_of
from .._metadata._fields import Fields, merged, numbers, words
from .._metadata._which_sensor import sensor_of

# Each field, and the tags that state it: in lower case, with spaces for underscores.
_TAGS = {
    "wavelength": r"((cent(er|re|ral) )?wavelengths?|netcdf dim (wavelengths?|wl))( [nu]m)?",
    "fwhm": r"(fwhm|bandwidth|full width half max)( [nu]m)?",
    "wavelength units": r"wavelength ?units?",
    "bbl": r"bbl|good wavelengths",
    "band names": r"band ?names?|long name",
    "data ignore value": r"data ignore value| fillvalue",
    "data gain values": r"data gain values|scale( factor)?|reflectance mult( band \d+)?",
    "data offset values": r"data offset values|(add )?offset|reflectance add( band \d+)?",
    "data reflectance gain values": r"data reflectance gain values",
    "data reflectance offset values": r"data reflectance offset values",
    "reflectance scale factor": r"reflectance scale factor|(boa )?quantification value",
    "data units": r"(data )?units?|standard name|(processing )?level|product type",
    "counts": r"(boa|radio) add offset",
}
_SINGLE = ("wavelength units", "data units", "data ignore value", "reflectance scale factor")
_NEUTRAL = {"data gain values": 1, "data offset values": 0}


def fields_in(dataset: Any, bands: Sequence[int]) -> Fields:
    """Gather what a dataset says of some of its bands, under ENVI's field names."""
    sources = []
    for domain in ("IMAGERY", None, "ENVI"):
        whole = _known(dataset.tags(ns=domain))
        if len(bands) > 1:  # some programs copy the first band's tags to the dataset
            lone = (key for key in ("wavelength", "fwhm", "bbl") if key in whole)
            for key in [key for key in lone if len(re.findall(r"[\d.]+", whole[key])) == 1]:
                del whole[key]
        each = _by_band([_known(dataset.tags(band, ns=domain)) for band in bands])
        if "wavelength" in each:
            whole.pop("wavelength", None)
        sources.append(whole | each)
    own: Fields = {
        "data gain values": [dataset.scales[band - 1] for band in bands],
        "data offset values": [dataset.offsets[band - 1] for band in bands],
    }
    if any(dataset.units):
        own["data units"] = dataset.units[0]
    if any(names := [dataset.descriptions[band - 1] or "" for band in bands]):
        own["band names"] = names
    if len({str(dataset.nodatavals[band - 1]) for band in bands}) == 1 and (
        dataset.nodata is not None
    ):
        own["data ignore value"] = dataset.nodata
    fields = merged(len(bands), *map(_without_defaults, (*sources, own)))
    # A list that outlived a change of bands yields to the bands' own names.
    stale = "wavelength" in fields and len(words(fields["wavelength"])) != len(bands)
    if stale and (stated_in(names) or sensor_of(names, "")):
        fields = {k: v for k, v in fields.items() if k not in ("wavelength", "fwhm", "bbl")}
    return with_plain_gain(fields)


def stack_axes(description: str) -> dict[str, int]:
    """Return the axes longer than 1 that ImageJ, OME or tifffile says a TIFF's pages run along."""
    if description.startswith("ImageJ="):
        sizes = re.findall(r"^(channels|slices|frames)=(\d+)", description, re.MULTILINE)
    elif shape := re.match(r'\{"shape": \[([\d, ]+)\]', description):
        sizes = [(f"planes along axis {k}", n) for k, n in enumerate(shape[1].split(",")[:-2])]
    else:
        names = {"C": "channels", "Z": "slices", "T": "frames"}
        sizes = [(names[x], n) for x, n in re.findall(r'\bSize([CZT])="(\d+)"', description)[:3]]
        sizes.append(("scenes", len(re.findall(r"<(?:\w+:)?Pixels\b", description))))
    return {name: int(size) for name, size in sizes if int(size) > 1}


def with_plain_gain(fields: Fields) -> Fields:
    """Restate the calibrations of tags and attributes as ENVI's, which multiply and then add."""
    gain = numbers(fields, "data gain values")
    if gain is not None:
        fields["data gain values"] = gain = gain_of(gain)
    counts = numbers(fields, "counts")
    if counts is not None and "data offset values" not in fields:
        fields["data offset values"] = counts if gain is None else counts * gain
    return fields


def _known(tags: dict[str, str]) -> Fields:
    found: Fields = {}
    for tag, value in tags.items():
        label = tag.lower().replace("_", " ")
        key = next((key for key, rule in _TAGS.items() if re.fullmatch(rule, label)), None)
        if key and (
            key in ("band names", "wavelength units", "data units") or re.search(r"\d", value)
        ):
            if re.search(r" band \d+$", label) and found.get(key, value) != value:
                value = f"{found[key]},{value}"  # bands that differ need a value each
            found[key] = value.replace("'", "") if key == "band names" else value
            if key == "wavelength" and label.endswith((" nm", " um")):
                found["wavelength units"] = label[-2:]
    if with_unit := re.fullmatch(r"([\d.]+) *([^\W\d]+(?:\^?-1)?)", found.get("wavelength", "")):
        found["wavelength"], found["wavelength units"] = with_unit.groups()
    return found


def _by_band(bands: list[Fields]) -> Fields:
    """Join the bands' tags into lists; a band that lacks one gets a value that says so."""
    lacking = {"bbl": 1, "band names": "", "counts": 0} | _NEUTRAL
    found: Fields = {}
    for key in {key for tags in bands for key in tags}:
        stated = [tags[key] for tags in bands if key in tags]
        if key in _SINGLE:
            found[key] = stated[0]
        elif 2 * len(stated) > len(bands) or key in lacking:
            found[key] = [tags.get(key, lacking.get(key, np.nan)) for tags in bands]
    return found


def _without_defaults(fields: Fields) -> Fields:
    """Leave out a gain of 1 and an offset of 0, which programs write when they know none."""
    idle = [key for key, value in _NEUTRAL.items() if np.all(numbers(fields, key) == value)]
    return {key: value for key, value in fields.items() if key not in idle}
