"""SLIC superpixels, on the host."""

import numpy as np

from funmix_core._base._extras import require


def segment(
    Y: np.ndarray, usable: np.ndarray, count: int, compactness: float
) -> tuple[np.ndarray, np.ndarray]:
    """Group the pixels Y (n, p), which lie where `usable` (h, w) is true, into superpixels.

    Returns each pixel's label (n,), and the superpixels' means (k, p).
    """
    slic = require("skimage.segmentation", "baselines").slic
    # Gaps take the nearest pixel's spectrum, so that the seeds stay on their regular grid.
    nearest = require("scipy.ndimage", "baselines").distance_transform_edt(
        ~usable, return_distances=False, return_indices=True
    )
    ranks = np.cumsum(usable).reshape(usable.shape) - 1
    # One precision for all, or a pixel on a border could change sides with the dtype.
    cube = Y.astype(np.float32, copy=False)[ranks[tuple(nearest)]]
    labels = slic(
        cube,
        n_segments=min(usable.size, round(count / usable.mean())),
        compactness=compactness,
        convert2lab=False,
        enforce_connectivity=False,
        channel_axis=-1,
    )
    _, labels, sizes = np.unique(labels[usable], return_inverse=True, return_counts=True)
    sums = np.stack([np.bincount(labels, band) for band in Y.T], axis=1)
    return labels, sums / sizes[:, None]
