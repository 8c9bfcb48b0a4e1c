"""Passes over an image in blocks, wherever it is stored.

An image may be larger than memory, may live in a file, on a GPU or on a cluster, and may have
pixels without data. This package hides all of that from the unmixing methods, which see only
matrices Y (k, p) of k pixels and p bands.

Terms
-----
scene
    An image, together with the caller's mask, the backend that does the work, and the options for
    reading pixels. The pixels may have any shape: a list, a grid, or a grid for each date.
usable pixel
    One that the mask allows, and that holds no NaN, infinity, declared fill value or absurdly
    large value. Methods that discount brightness also leave out pixels that are all zero.
position
    The index of a pixel among all the pixels of the scene, flattened in C order.
window
    A tuple of slices that selects pixels with consecutive positions.
block
    The pixels of one window, as a matrix on the backend in the working dtype. Its size in bytes is
    bounded by `Backend.block_bytes`, so the memory for the work does not grow with the image.
pass
    One loop over all blocks. Each block gives either a few small sums, which are added up, or some
    values for each of its pixels. A pass may read the whole image from disk, so the methods make
    as few as they can.
map
    An array with values for every pixel, in the shape of the scene, and NaN at unusable pixels.
chunk
    One of the parts of a Dask array. It is treated as a small scene, with blocks of its own.
host, device
    Main memory, which holds NumPy arrays, and the place where the backend computes. To read a
    value from a device is to wait for it, so a pass reads only a few vectors for each block.

Passes
------
`Scene.statistics`
    Counts the usable pixels, measures what the input warnings need, and draws a sample.
`Scene.fit`
    Solves every pixel's abundances for given endmembers, and sums the squared residuals and their
    gradient. `Scene.maps` then turns its result into maps.
`Scene.map`
    Applies a function to every pixel, and returns its values as maps.

In each of them a block is read (`_blocks.read`), its usable pixels are found
(`_blocks.find_usable`), and the others are dropped (`_blocks.compact`). Blocks are cached between
passes if there is room.

Modules
-------
_scene
    `Scene`: the passes, the size of blocks, and their cache. Start here.
_dask
    `DaskScene`: the same passes as Dask graphs. It is imported only for a Dask array.
_traced
    `TracedScene`: `Scene.map` inside a trace, as of ``jax.jit``, where no value can be read.
_blocks
    Windows, and the preparation of one block.
_statistics, _fit
    What those two passes compute for one block, and how the blocks' results are combined.
_sample
    Samples of pixels that do not depend on how the scene is divided.
_assemble
    Maps from the values of the blocks.
"""
