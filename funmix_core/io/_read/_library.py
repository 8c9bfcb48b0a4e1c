"""Read a spectral library from any supported file or folder."""

import os

from numpy.typing import ArrayLike

from ..._base._checks import choice
from .._files import Request, file_and_layer, naming
from .._formats import open_as
from .._metadata._spectra import IF_POINTS
from .._records import Library
from ._bands import given_wavelengths
from ._finish import finish, set_aside
from ._folder import read_folder


def read_library(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    class_column: str | None = None,
    wavelengths: ArrayLike | str | os.PathLike[str] | None = None,
    library_units: str | None = None,
    library_scale: float | None = None,
    spectra_in: str | None = None,
    decimal: str | None = None,
    keep_auxiliary: bool = False,
) -> Library:
    """Read a library: ENVI, text, Excel, a spectrometer's file, arrays, or a folder of spectra.

    Parameters
    ----------
    path : path-like
        The file, or a folder of files of spectra. One layer is ``"file.gpkg:layer"``.
    variable : str, optional
        Which array of a MATLAB, NumPy or HDF5 file, which sheet of a workbook, or which field
        of profiles is the library.
    class_column : str, optional
        Which attribute gives the classes; ``"none"`` for no classes.
    wavelengths : array-like of shape (p,) or path-like, optional
        Band centres, or a text file or ENVI header that lists them, in place of the file's.
    library_units : {"nm", "um", "mm", "m", "angstrom", "cm-1"}, optional
        Unit of the wavelengths.
    library_scale : float, optional
        The stored value that means a reflectance of 1, such as 100 or 10000.
    spectra_in : {"rows", "columns"}, optional
        How a table or an array holds its spectra.
    decimal : {".", ","}, optional
        The decimal mark of a text file.
    keep_auxiliary : bool, default False
        Keep the records that are wavelengths, error bars, flags or radiance among the spectra,
        and the spectra whose class is blank, as the class "unclassified".

    Returns
    -------
    Library
        Its ``spectra`` are reflectance of shape (m, p), with NaN for missing values.

    Raises
    ------
    OSError
        If a file is missing or cannot be read.
    ValueError
        If the file is no library, is damaged or is ambiguous.

    Notes
    -----
    These rules apply to tables.

    - Counters, flags, radiance, error bars and totals are set aside, and a decision names the
      columns of numbers that are not taken for bands. Columns such as ``V1-A`` beside ``B1-A`` are
      bands if they are the majority, or with `keep_auxiliary`.
    - A ``bbl`` column marks bad bands. Values of −999 or less are missing. Repeated spectra are
      kept. Among bands that have wavelengths, those without one are dropped.
    - Text that is not Unicode is read as Windows-1252, which may garble names. The decimal mark
      follows from the numbers, and must be given only if all are ambiguous, as ``1,234`` is.
    - A first row or column without a label is taken for wavelengths only if its scale, its spacing
      or a known sensor says so. If it could also be a spectrum, the table is refused.
    - A table without wavelengths has its spectra in rows if it has a column of names or classes, a
      feature's key, or the column that `class_column` names. It has them in columns if its first
      column is labelled as bands, or if nothing suggests rows. If it could be either, it is
      refused.
    - Classes that differ only in letter case, spacing or hyphens are merged. A class that is given
      once holds for the blank cells after it. Other spectra without a class are left out.

    A declared scale is ignored if it is 1000 or more, or is "percent" among the attributes, while
    the values stay below 1.2. An ENVI header may declare the unit of its wavelengths in
    ``z plot titles``. The saved edits of a GeoPackage that is still open elsewhere are read too.
    """
    path, layer = file_and_layer(path)
    request = Request(
        variable or layer,
        class_column=class_column,
        spectra_in=choice("spectra_in", spectra_in, ("rows", "columns", None)),
        decimal=choice("decimal", decimal, (".", ",", None)),
        wavelengths=given_wavelengths(wavelengths, "wavelengths", decimal),
        units=library_units,
        scale=library_scale,
        keep_auxiliary=keep_auxiliary,
    )
    if path.is_dir():
        return read_folder(path, request)
    with naming(path):
        found = open_as("library", path, request)
        try:
            return finish(set_aside(found, request), request, path)
        except ValueError as error:
            if found.bands.get("wavelengths") is not None or path.suffix.lower() != ".csv":
                raise
            raise ValueError(f"{error}; {IF_POINTS}") from error
