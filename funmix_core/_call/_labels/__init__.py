"""Labels and scales: the one place where an argument's labels are read and matched.

A pandas or xarray object says which band, atom, class or pixel each of its entries belongs to, and
may declare a scale and an offset. Every such argument is put in the order of the call before its
values are used, and the methods see only plain arrays. The readers in `funmix_core.io` use the same
units, band names and sensors.

The rules are these:

1. If either side has no labels, position counts. Labels that only count, as 0, 1, 2 or 1, 2, 3, are
   taken for none unless the other side has the same numbers.
2. Otherwise entries are paired by their labels, in any order and letter case. Bands are also paired
   by wavelength, in any unit, and by what their names mean on the known sensors.
3. Labels that cannot be paired are an error, which names them. The exception is that one side has
   serial names, such as "band_1", "band_2". Position then counts, with a warning.

Terms
-----
labels
    One value for each entry along an axis: a pandas index, or an xarray coordinate.
band labels
    All the sets of labels that a band axis has, such as names and wavelengths, as text.
order
    For each of *our* entries, the index of its partner among *theirs*. Our side is the one whose
    order is kept: the image for bands and pixels, and the library for atoms.
calibration
    The gain and offset that turn stored values into reflectance. Applying them is *decoding*.

Modules
-------
_arguments
    The image, spectra and mask of a call, and the `Labels` that match its other arguments and
    label its results. Start here.
_axes
    The labels along an axis of a pandas or xarray object, and reordering it.
_match, _bands
    The order between two sets of labels, and between two sets of bands.
_wavelengths, _band_names, _sensors
    Units and tolerances of wavelengths, what a band's name says, and the bands of known sensors.
_scales
    Declared calibrations and fill values.
_xarray
    The band dimension of a DataArray, a Dataset as a DataArray, and labelled results.
_stored
    The labels that a result keeps, in its file.
_pairs
    Two arrays that a metric compares.
"""
