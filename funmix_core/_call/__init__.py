"""What every method does before and after its mathematics.

A user may pass arrays of several libraries, on any device, with their bands on any axis, and with
or without labels. A method wants one form: spectra as rows, on one backend, in one dtype. This
package converts the arguments to that form, and the results back. An entry point reads like this::

    options = Options(backend=backend, valid=valid, ...)
    with open_call(image, library, "library", options) as call:
        statistics = call.check_image(call.scene.statistics())
        ...  # work on call.scene and call.spectra
        return call.to_output(abundances, "pixel", "endmember")

`open_call` checks the arguments, chooses the backend and the dtype, and wraps the image in a
`Scene`, which a method reads in *passes*: loops over *blocks* of pixels that are small enough for
memory. `funmix_core._scene` describes those. The values of the pixels are checked only when the
method hands the statistics of a pass to `Call.check_image`, so that the check needs no pass of its
own.

Terms
-----
call
    One invocation of a public function, with its checked arguments.
spectra
    The second argument of a method: a library, whose rows are called atoms, or endmembers.
working backend, output backend
    The first does the work. The second is that of the image, and receives the results. They are
    the same unless the user passes ``backend=`` or ``device=``.
layout
    Where the axes lie. A map has its layers on the axis where the image has its bands. The spectra
    are rows, except in the *paper's layout*, ``band_axis=0``, in which all matrices are transposed.
run
    The iteration limit, tolerance and history of an iterative method. One run may span several
    solves.

Modules
-------
_call
    `open_call` and `Call`. Start here.
_options
    The keywords that the methods share, as one checked record.
_placement
    The choice of the two backends and of the dtype, which traces and gradients constrain.
_input_warnings
    The errors and warnings about the values in an image: fill values, a wrong scale, and so on.
_run
    Starting a run, its progress bar, and the warning if it does not converge.
_labels
    pandas and xarray objects: matching them by their labels, their scale and offset, and the labels
    of the results.
_storage
    Saving results to files, and loading them.
"""
