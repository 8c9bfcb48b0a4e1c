"""xarray's objects: a DataArray's band dimension, a Dataset as a DataArray, labelled results."""

from collections import Counter
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from funmix_core._base import _checks
from funmix_core._call._labels import _scales
from funmix_core._call._labels._axes import as_text
from funmix_core._call._labels._bands import BandLabels, name_key

BAND_DIMS = ("band", "bands", "wavelength", "wavelengths", "wl", "channel", "channels")
"""The names, in lower case, by which a dimension is known to hold bands."""

_GEOREFERENCE = ("crs", "crs_wkt", "grid_mapping", "transform", "geotransform", "spatial_ref")


def band_dims(array: Any) -> list[Any]:
    """Return those dimensions of a DataArray that are named for bands."""
    return [dim for dim in array.dims if str(dim).lower() in BAND_DIMS]


def band_dimension(array: Any, band_axis: Any, name: str = "image") -> Any:
    """Return the dimension of a DataArray that the keyword `band_axis` stands for."""
    named = band_dims(array)
    if not isinstance(band_axis, Integral):
        if band_axis in array.dims:
            return band_axis
    elif band_axis != -1:
        dim = array.dims[_checks.band_axis(band_axis, array.shape, name)]
        if named and dim not in named:
            raise ValueError(
                f"band_axis={band_axis} is the {name}'s dimension {dim!r}, but {named[0]!r} is "
                "named for bands; pass the name of the one that holds them as band_axis="
            )
        return dim
    elif len(named) == 1:
        return named[0]
    raise ValueError(
        f"cannot tell which of the {name}'s dimensions {array.dims} holds the bands "
        f"(band_axis={band_axis!r}); pass its name as band_axis="
    )


def with_dim_at(array: Any, dim: Any, axis: int) -> Any:
    """Transpose a DataArray so that `dim` is at `axis`, and the others keep their order."""
    dims = [other for other in array.dims if other != dim]
    dims.insert(axis % array.ndim, dim)
    return array if tuple(dims) == array.dims else array.transpose(*dims)


def stacked(dataset: Any, axis: int, wanted: BandLabels = ()) -> Any:
    """Return a Dataset's one cube, or its variables as bands along `axis`.

    If it has a variable for each of the `wanted` bands, any others are left out.
    """
    layers = {n: x.assign_attrs(dataset.attrs | x.attrs) for n, x in dataset.items() if x.ndim}
    cubes = [name for name, layer in layers.items() if band_dims(layer) and layer.ndim > 1]
    if len(cubes) > 1 or not layers:
        raise ValueError(
            f"the Dataset must have one cube, or one variable for each band, but has "
            f"{_checks.listing(cubes) or 'none'}; pass one of its variables"
        )
    if cubes:
        return layers[cubes[0]]
    grid = Counter(frozenset(layer.dims) for layer in layers.values()).most_common(1)[0][0]
    keys = {name: name_key(str(name)) for name, layer in layers.items() if set(layer.dims) == grid}
    choices = (set(map(name_key, as_text(labels))) for labels in wanted)
    chosen = next((own for own in choices if own <= set(keys.values())), set(keys.values()))
    names = [name for name, key in keys.items() if key in chosen]

    bands = dataset[names]
    first = layers[names[0]]
    attrs = first.attrs
    fills = {name: _scales.fill_values(layers[name]) for name in names}
    if len(set(fills.values())) > 1:
        bands = bands.map(lambda layer: layer.where(~layer.isin(fills[layer.name])))
        attrs = {key: value for key, value in attrs.items() if key not in _scales.FILLS}
    cube = bands.to_dataarray("band")
    cube = with_dim_at(cube, "band", _checks.band_axis(axis, cube.shape))
    stated = np.array([np.concatenate(_scales.calibration(layers[name].attrs)) for name in names])
    cube.attrs = attrs | {_scales.GAINS[0]: stated[:, 0], _scales.OFFSETS[0]: stated[:, 1]}
    cube.encoding.update({k: v for k, v in first.encoding.items() if k == "grid_mapping"})
    return cube


def labelled_like(
    image: Any, values: Any, dims: tuple[Any, ...], coords: Mapping[str, Any], is_map: bool
) -> Any:
    """Return a DataArray with these `coords`, and with those of `image` that fit its `dims`.

    A map also gets the image's scalar coordinates and its georeference.
    """
    import xarray

    inherited = {
        name: coord.variable
        for name, coord in image.coords.items()
        if set(coord.dims) <= set(dims) and (coord.dims or is_map)
    }
    result = xarray.DataArray(values, dims=dims, coords=inherited | dict(coords))
    for field in ("attrs", "encoding") if is_map else ():
        source = getattr(image, field)
        getattr(result, field).update({key: source[key] for key in _GEOREFERENCE if key in source})
    return result
