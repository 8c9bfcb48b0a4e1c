"""SUnCNN: sparse unmixing with a convolutional neural network."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from funmix_backends import move
from funmix_backends._dynamo import outside_graph
from funmix_core._base import _checks
from funmix_core._base._extras import require
from funmix_core._base._typing import Array
from funmix_core._call._options import Keywords, Options
from funmix_core._call._run import open_method
from funmix_core.baselines import _pixels
from funmix_core.solvers.driver import drive

_DEFAULT_MAX_ITER = 4000
"""The number of training steps, as in the implementation in the HySUPP toolbox."""

_MAX_PIXELS = 2**18
"""A round limit, 512 × 512, at which one layer's activations take 256 MiB in float32."""

_MIN_SIDE = 3
"""The encoder halves each side, rounding up, and padding by reflection then needs two pixels."""


@outside_graph
def suncnn(
    image: Array,
    library: Array,
    *,
    seed: int = 0,
    max_iter: int | None = None,
    **options: Unpack[Keywords],
) -> Array:
    """Unmix a cube with a convolutional network as the prior. Needs PyTorch.

    An encoder and decoder of 256 channels turns fixed noise into a softmax X over the atoms. Adam
    trains it on ‖image − X @ library‖², and the result is an exponential average of X (Rasti and
    Koirala 2022).

    Parameters
    ----------
    image : (rows, columns, p) array_like
        At least 3 rows and columns, and at most 2¹⁸ pixels.
    library : (m, p) array_like
        The limits of `sunsal` apply too.
    seed : int
        For the noise and the first weights. PyTorch's global generator is not used.
    max_iter : int, optional
        Training steps; by default 4,000. Stopping is what keeps the network from fitting the
        noise, so there is no tolerance, and no warning. The average spans about 100 steps, so
        fewer than 500 leave part of the untrained output in it.
    **options
        As for `sunsal`. The backend is always "torch", whatever the image's type.

    Returns
    -------
    (rows, columns, m) array
        Positive and summing to one, in the type and on the device of `image`. NaN at pixels left
        out.
    """
    if options.get("backend") not in (None, "torch"):
        raise ValueError(
            f"suncnn runs on PyTorch only; got backend={options['backend']!r}. Leave backend "
            "unset: the result still has the image's type"
        )
    if _checks.integer("seed", seed, 0) >= 2**63:
        raise ValueError(f"seed must be below 2**63; got {seed}")
    torch = require("torch", "torch")
    from funmix_core.baselines import _network

    checked = Options.of("suncnn", options, Keywords, backend="torch", max_iter=max_iter)
    with open_method("suncnn", image, library, checked, _DEFAULT_MAX_ITER, tol=0.0) as (call, run):
        remedy = "unmix the image in tiles, or use fasun"
        _checks.size("pixels for suncnn", call.scene.size, remedy, _MAX_PIXELS)
        pixels = _pixels.load("suncnn", call, min_side=_MIN_SIDE)
        backend = call.backend
        solver = _network.Training()
        positions = move(np.flatnonzero(pixels.usable), backend, "int32")
        with torch.inference_mode(False), torch.enable_grad(), _network.full_precision():
            problem = _network.make_problem(
                pixels.Y, positions, call.spectra, pixels.usable.shape, int(seed)
            )
            X = drive(backend, solver, problem, solver._init(backend, problem), run).state.X
        return pixels.to_output(X / X.sum(dim=1, keepdim=True))
