"""HDF5 and NetCDF-4: the products of `_products`, and any other file that holds a cube."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...._base._checks import listing
from ..._arrays._lazy import LazyArray, Stored
from ..._arrays._views import Layer, Placed, Stack
from ..._files import MAX_IMAGE_BYTES, RefusalError, Request, check_size, kind_of
from ..._guess._arrays import choose, image_from, spectra_from
from ..._guess._variables import WAVELENGTHS, Variables
from ..._metadata._fields import Fields, check_bands, image_of, numbers
from ..._metadata._sensors import band_key, from_names
from ..._metadata._spectra import Spectra
from ..._records import Image, advice, decision, spelled
from .._header import wrong_side
from .._masks import mask_clouds
from .._tags import with_plain_gain
from ._file import File, length, opened
from ._place import EAST, NORTH, lookup_table, place_of
from ._products import PRODUCTS, Product

KEYWORDS = ("variable", "band_axis", "pixel_order")

_CENTRES = f"{WAVELENGTHS}|wavelength3d|cent(er|re|ral)wavelengths?"
_ATTRIBUTES = {
    "data ignore value": "fillvalue|dataignorevalue|missingvalue|nodata(value)?",
    "data gain values": "scalefactor|scale|gain",
    "data offset values": "addoffset|offset",
}


def can_open(path: Path, start: bytes) -> bool:
    """Go by the signature, which in a file with a user block comes later."""
    suffixed = path.suffix.lower() in (".h5", ".he5", ".hdf5") and kind_of(start) is None
    return kind_of(start) == "HDF5" or (suffixed and bool(start))


def open_image(path: Path, request: Request) -> Image:
    """Open the cube with its bands and its place, masked and placed as its product asks."""
    with opened(path) as file:
        product, cubes = _cubes(file, request.variable)
        if cubes:
            return _image(file, product, cubes, request)
        variables = _variables(file)
    return image_from(variables, _dotted(request))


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
        variable = next(iter(named)) if len(named) == 1 else "/" + variable.strip("/")
    for product in PRODUCTS:
        found = sorted(file.arrays(3, product.cubes), reverse=True)
        if found and product.sign in file.nodes and variable in (None, *found):
            return product, [variable] if variable else found
    if not cubes:  # perhaps one dataset for each band
        layers = {name: name.rpartition("/")[2] for name in file.arrays(2)}
        found = [n for n, key in layers.items() if band_key(key) or from_names([key], "")]
        found.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(9), name))
        return None, found if len(found) > 2 and variable is None else []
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


def _image(file: File, product: Product | None, cubes: list[str], request: Request) -> Image:
    parts, axis = list[LazyArray](), None
    for name in cubes:
        source = file.source(name)
        check_size(source.shape, source.dtype.itemsize, MAX_IMAGE_BYTES, f"the dataset {name}")
        if len(source.shape) == 2:
            parts.append(Layer(source))
        else:
            axes = _axes(file, name, product, request)
            parts.append(file.stored(name, axes))
            axis = axes[2]
    try:
        data = Stack(parts) if len(parts) > 1 else parts[0]
        check_bands(data.shape[2])
        table = lookup_table(file)
        rows, cols = (data if table is None else table).shape[:2]
        place = place_of(file, cubes[0], rows, cols, looked_up=table is not None)
        counts = [part.shape[2] for part in parts]
        each = [_fields(file, n, c, product) for n, c in zip(cubes, counts, strict=True)]
        image = image_of(data, _joined(each, counts), place, request)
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
        image = replace(image, decisions=tuple(notes))
        if product and product.masks:
            image = mask_clouds(image, {} if request.keep_clouds else product.masks(file), request)
    except ValueError as error:
        raise RefusalError(f"{error}" if ";" in str(error) else f"{error}; check it") from error
    return image if table is None else replace(image, data=Placed(image.data, table))


def _axes(file: File, name: str, product: Product | None, request: Request) -> tuple[int, ...]:
    """Return the axes of a cube's rows, columns and bands."""
    node, axis = file.datasets[name], request.band_axis
    labels = [(dim[0].name if len(dim) else dim.label).split("/")[-1].lower() for dim in node.dims]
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
