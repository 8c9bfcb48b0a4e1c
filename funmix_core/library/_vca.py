"""Vertex component analysis (Nascimento and Bioucas-Dias 2005)."""

import numpy as np


def vertices(Y: np.ndarray, r: int, rng: np.random.Generator) -> np.ndarray:
    """Return the indices of r distinct pixels of Y (n, p) at the corners of the data.

    This is VCA's affine form, which matches abundances that sum to one. Its other form divides
    out brightness, which magnifies the noise of dark pixels until they pass for corners.
    """
    centred = Y - Y.mean(axis=0)
    axes = np.linalg.eigh(centred.T @ centred)[1][:, Y.shape[1] - (r - 1) :]
    # Their signs are arbitrary, and would make a seed's result depend on the LAPACK in use.
    Z = centred @ (axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(r - 1)]))
    Z = np.column_stack([Z, np.full(len(Z), np.linalg.norm(Z, axis=1).max())])
    chosen: list[int] = []
    span = np.eye(r)[:, -1:]
    for _ in range(r):
        direction = rng.standard_normal(r)
        direction -= span @ np.linalg.lstsq(span, direction)[0]
        reach = np.abs(Z @ direction)
        reach[chosen] = -1
        chosen.append(int(reach.argmax()))
        span = Z[chosen].T
    return np.array(chosen)
