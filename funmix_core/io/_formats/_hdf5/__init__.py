"""HDF5 and NetCDF-4: the products of `_products`, and any other file that holds a cube."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...._base._checks import listing
from ...._base._messages import remedy
from ...._call._labels._band_names import band_key, stated_in
from ..._arrays._lazy import LazyArray, Stored
from ..._arrays._pixels import sample
from ..._arrays._views import Layer, Masked, Placed, Stack
from ..._files import MAX_IMAGE_BYTES, RefusalError, Request, check_size, kind_of
from ..._guess._arrays import choose, image_from, spectra_from
from ..._guess._variables import WAVELENGTHS, Variables
from ..._metadata._fields import Fields, check_bands, image_of, numbers
from ..._metadata._level import with_level
from ..._metadata._quantities import quantities, surface_among
from ..._metadata._spectra import Spectra
from ..._records import Image, advice, decision, spelled
from .._header import wrong_side
from .._masks import Mask, standard_masks, with_masks
from .._tags import with_plain_gain
from ._file import File, length, opened
from ._place import EAST, NORTH, lookup_table, place_of
from ._products import PRODUCTS, Product
from ._time import axis_names, dates_of, time_axis

KEYWORDS = ("variable", "band_axis", "pixel_order")

_CENTRES = f"{WAVELENGTHS}|wavelength3d|cent(er|re|ral)wavelengths?"
_FILLS = ("fillvalue", "dataignorevalue", "missingvalue", "nodata(value)?", "saturat(ed?|ion)value")
_FLAWED = 0.05  # a band with errors in more of the pixels is given up, and not those pixels
_ATTRIBUTES = {
    "data ignore value": "|".join(_FILLS),
    "data gain values": "scalefactor|scale|gain",
    "data offset values": "addoffset|offset",
}


def can_open(path: Path, start: bytes) -> bool:
    """Go by the signature, which in a file with a user block comes later."""
    suffixed = path.suffix.lower() in (".h5", ".he5", ".hdf5") and kind_of(start) is None
    return kind_of(start) == "HDF5" or (suffixed and bool(start))


def open_image(path: Path, request: Request) -> Image:
    """Open the cube with its bands and its place, masked and placed as its product asks."""
    step = request.step
    if step is None and (steps := dates(path, request)):
        if len(steps) > 1:
            raise ValueError(
                f"it has a time axis with {len(steps)} dates ({listing(steps, 3)}); "
                + remedy("read it with read_series", keep_clouds="funmix unmix takes them all")
                + f", or {advice('band_axis')} if that axis holds the bands"
            )
        step = 0
    with opened(path, step=step) as file:
        product, cubes = _cubes(file, request.variable)
        if cubes:
            return _image(file, product, cubes, request)
        variables = _variables(file)
    return image_from(variables, _dotted(request))


def dates(path: Path, request: Request) -> list[str]:
    """Label the steps of the image's time axis; none if it has none, or holds the bands."""
    with opened(path) as file:
        ending = re.escape(request.variable.strip("/")) if request.variable else ".*"
        nodes = file.arrays(4, ending) | file.arrays(3, ending) or file.arrays(3)
        node = max(nodes.values(), key=lambda node: node.size, default=None)
        axis = None if node is None else time_axis(node)
        if node is None or axis is None or (node.ndim == 3 and request.band_axis is not None):
            return []
        return dates_of(node, axis)


def open_library(path: Path, request: Request) -> Spectra:
    """Find the library among the file's arrays."""
    with opened(path) as file:
        if request.variable is None and file.arrays(3):
            raise wrong_side("library")
        variables = _variables(file)
    return spectra_from(variables, _dotted(request))


def _dotted(request: Request) -> Request:
    name = request.variable
    return replace(request, variable=name and name.strip("/").replace("/", "."))


def _variables(file: File) -> Variables:
    values: dict[str, Any] = {}
    for name, node in file.datasets.items():
        key = name[1:].replace("/", ".")
        if node.dtype.kind in "iuf" and node.ndim > 1:
            values[key] = Stored(file.source(name), tuple(range(node.ndim)))
        elif node.size <= 2**20 and node.dtype.itemsize <= 1024 and not node.external:
            if node.dtype.kind in "iuf":
                values[key] = np.asarray(node[()])
            elif node.dtype.kind in "SO" and node.ndim == 1:
                values[key] = [v.decode(errors="replace") for v in node if isinstance(v, bytes)]
    return Variables(values)


def _cubes(file: File, variable: str | None) -> tuple[Product | None, list[str]]:
    """Choose the datasets that make the image; none if it is a list of pixels."""
    cubes = file.arrays(3)
    if variable is not None:
        ending = re.escape(variable.strip("/"))
        if not file.arrays(3, ending) and file.arrays(2, ending):
            return None, []
        named = file.arrays(3, ending)
        if not named and (layers := _band_layers(file, variable)):
            return None, layers
        variable = next(iter(named)) if len(named) == 1 else "/" + variable.strip("/")
    for product in PRODUCTS:
        found = sorted(file.arrays(3, product.cubes), reverse=True)
        if found and product.sign in file.nodes and variable in (None, *found):
            return product, [variable] if variable else found
    if not cubes:
        return None, _band_layers(file, variable)
    likely = file.arrays(3, r"(surface_?)?(refl(ectance)?|rfl)(_data)?|rhos|sr") or cubes
    try:
        name = choose(cubes, likely, variable, "image")
    except ValueError as error:
        raise RefusalError(str(error)) from error
    if variable is None and re.search("radiance|uncert", name, re.IGNORECASE):
        raise RefusalError(
            f"it holds {name}, not reflectance; give the product of reflectance, "
            f"or {advice('variable', 'image')} to read it all the same"
        )
    return None, [name]


def _band_layers(file: File, variable: str | None) -> list[str]:
    """Find a dataset for each band, all of one quantity: `variable`, or surface reflectance."""
    layers = {name: name.rpartition("/")[2] for name in file.arrays(2)}
    found = [name for name, key in layers.items() if band_key(key) or stated_in([key])]
    found.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(9), name))
    if groups := quantities([layers[name] for name in found]):
        stem = surface_among(list(groups)) if variable is None else variable.strip("/_")
        if stem not in groups:
            raise RefusalError(
                f"it holds the quantities {listing(groups)} on the same bands; "
                f"{advice('variable', 'image')} with one"
            )
        return [found[k] for k in groups[stem]]
    return found if len(found) > 2 and variable is None else []


def _image(file: File, product: Product | None, cubes: list[str], request: Request) -> Image:
    parts, axis, flawed = list[LazyArray](), None, []
    for name in cubes:
        source = file.source(name)
        check_size(source.shape, source.dtype.itemsize, MAX_IMAGE_BYTES, f"the dataset {name}")
        if len(source.shape) == 2:
            part: LazyArray = Layer(source)
        else:
            axes = _axes(file, name, product, request)
            part, axis = file.stored(name, axes), axes[2]
            if product and product.errors and (errors := product.errors(file, name, axes)):
                part = Masked(part, errors)
                done = sum(other.shape[2] for other in parts)
                flawed += (done + np.flatnonzero(sample(errors).mean(axis=0) > _FLAWED)).tolist()
        parts.append(_within_limits(file, name, part, cubes[0]))
    try:
        data = Stack(parts) if len(parts) > 1 else parts[0]
        check_bands(data.shape[2])
        table = lookup_table(file)
        rows, cols = (data if table is None else table).shape[:2]
        place = place_of(file, cubes[0], rows, cols, looked_up=table is not None)
        counts = [part.shape[2] for part in parts]
        each = [_fields(file, n, c, product) for n, c in zip(cubes, counts, strict=True)]
        good = {"bbl": ~np.isin(np.arange(sum(counts)), flawed)} if flawed else {}
        image = image_of(data, good | _joined(each, counts), place, request)
        message = f"The image is {listing(cubes)}" + (
            f", laid out as by {product.name}." if product else "."
        )
        notes = [decision("image variable", message, "variable")]
        if axis is not None and product is None:
            message = f"Axis {axis} of the image array {source.shape} holds the bands."
            notes.append(decision("image band axis", message, "band_axis"))
        if table is not None:
            message = f"Its {data.shape[:2]} pixels are placed on the map through its lookup table."
            notes.append(decision("image place", message, "variable"))
        said = (file.attribute(cubes[0], key) for key in ("units?", "standardname", "longname"))
        image = with_level(replace(image, decisions=tuple(notes)), *said, cubes[0][1:])
        if product and product.masks:
            image = with_masks(image, partial(product.masks, file), request)
        elif masks := _quality_layers(file, image):
            image = with_masks(image, lambda: masks, request)
    except ValueError as error:
        raise RefusalError(f"{error}" if ";" in str(error) else f"{error}; check it") from error
    return image if table is None else replace(image, data=Placed(image.data, table))


def _quality_layers(file: File, image: Image) -> list[Mask]:
    return [
        mask
        for name, node in file.arrays(2, "SCL|QA_PIXEL|QA_RADSAT").items()
        if node.shape == image.data.shape[:2]
        for mask in standard_masks(
            name.rpartition("/")[2], Layer(file.source(name)), image.band_names or ()
        )
    ]


def _within_limits(file: File, name: str, data: LazyArray, first: str) -> LazyArray:
    """Blank out a dataset's invalid values, but for the one fill that the image declares."""
    fills = {value for rule in _FILLS for value in _numbers(file.attribute(name, rule))}
    fills -= set(_numbers(file.attribute(first, _ATTRIBUTES["data ignore value"]))[:1])
    rules = ("validrange", "validmin", "validmax")
    stated = [value for rule in rules for value in _numbers(file.attribute(name, rule))]
    # A range such as 0 to 1 is that of ideal reflectance, which sound pixels overstep.
    limits = (stated[0], stated[1]) if len(stated) > 1 and stated[1] > 100 else None
    return Masked(data, fills=sorted(fills), limits=limits) if fills or limits else data


def _numbers(value: Any) -> list[float]:
    return value[np.isfinite(value)].tolist() if length(value) else []


def _axes(file: File, name: str, product: Product | None, request: Request) -> tuple[int, ...]:
    """Return the axes of a cube's rows, columns and bands."""
    node, axis = file.datasets[name], request.band_axis
    labels = axis_names(node)
    if axis is None:
        lists = [centres for _, centres in file.values(f"{_CENTRES}|bands?", name)]
        sizes = list(
            map(length, [request.wavelengths["wavelengths"]] if request.wavelengths else lists)
        )
        named = [k for k in range(3) if re.search("band|wave|channel|^wl$", labels[k])]
        fitting = [k for k in range(3) if node.shape[k] in sizes]
        usual = 0 if node.shape[0] != node.shape[1] == node.shape[2] else 2
        usual = product.band_axis if product else usual
        found = named or fitting or [usual]
        axis = usual if usual in found else found[0]
    if not -3 <= axis < 3:
        raise RefusalError(f"{spelled('band_axis')} must be an axis of shape {node.shape}")
    first, second = (k for k in range(3) if k != axis % 3)
    if re.fullmatch(EAST, labels[first]) and re.fullmatch(NORTH, labels[second]):
        first, second = second, first
    return first, second, axis % 3


def _fields(file: File, cube: str, count: int, product: Product | None) -> Fields:
    """Gather a cube's metadata under ENVI's field names."""
    fields = {key: file.attribute(cube, pattern) for key, pattern in _ATTRIBUTES.items()}
    fields["reflectance scale factor"] = file.value("reflectancescalefactor", cube, 1)
    if file.datasets[cube].ndim == 2:
        fields["band names"] = [cube.rpartition("/")[2]]
        fields["wavelength"] = file.attribute(cube, _CENTRES)
    else:
        lists = (*file.values(_CENTRES, cube), *file.values("bands?", cube))
        for name, centres in [(n, v) for n, v in lists if length(v) == count and v.any()][:1]:
            owner = "wavelengths?units?" if name == cube else "(wavelengths?)?units?"
            fields |= {"wavelength": centres, "wavelength units": file.attribute(name, owner)}
        fields["fwhm"] = file.value("fwhms?|bandwidths?", cube, count)
        fields["bbl"] = file.value("goodwavelengths|goodbands|bbl", cube, count)
        names = (v for _, v in file.values("band(name)?s?", cube) if isinstance(v, str))
        fields["band names"] = next(names, None)
    fields = with_plain_gain({key: value for key, value in fields.items() if value is not None})
    return fields | (product.fields(file, cube) if product and product.fields else {})


def _joined(each: list[Fields], counts: list[int]) -> Fields:
    """Join the fields of cubes whose bands follow one another."""
    fields = dict(each[0])
    if len(each) > 1:
        lacking = {"data gain values": 1.0, "data offset values": 0.0}
        for key in ("wavelength", "fwhm", *lacking):
            if any(key in part for part in each):
                stated = [numbers({key: lacking.get(key, np.nan)} | part, key) for part in each]
                fields[key] = np.concatenate(list(map(_spread, stated, counts)))
        fields["band names"] = [name for part in each for name in part.get("band names", ())]
    return fields


def _spread(values: Any, count: int) -> Any:
    return np.repeat(values, count) if values.size == 1 else values
