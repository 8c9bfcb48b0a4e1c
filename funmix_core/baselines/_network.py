"""SUnCNN's network and its training step. Importing this module imports PyTorch."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch.nn import functional

from funmix_core._base._typing import Array
from funmix_core.kernels._arrays import TINY

if TYPE_CHECKING:
    from funmix_backends import Backend

_CHANNELS, _SKIP = 256, 4
_SLOPE = 0.1
_LEARNING_RATE = 1e-3
_MEMORY = 0.99


def full_precision() -> Any:
    """Return a context in which cuDNN's convolutions do not round to TF32, as they do by default.

    PyTorch has only a switch that all threads share, which is put back afterwards.
    """
    cudnn = torch.backends.cudnn
    kept = {name: getattr(cudnn, name) for name in ("enabled", "benchmark", "deterministic")}
    return cudnn.flags(**kept, benchmark_limit=cudnn.benchmark_limit, allow_tf32=False)


class Network:
    """An encoder and decoder from fixed noise to abundances.

    It is built from functions because the layers of ``torch.nn`` draw their first weights from
    the global generator. Its own draws are made on the CPU in float32, so that a seed gives one
    network on every device and in either dtype.
    """

    def __init__(self, shape: tuple[int, ...], D: Array, seed: int) -> None:
        self.parameters: list[Array] = []
        self._like, self._generator = D, torch.Generator("cpu").manual_seed(seed)
        atoms, bands = D.shape
        self._noise = self._uniform(1, bands, *shape)
        self._down = self._layer(bands, _CHANNELS, 3)
        self._deep = self._layer(_CHANNELS, _CHANNELS, 3)
        self._skip = self._layer(bands, _SKIP, 1)
        self._joined = self._gain_and_bias(_CHANNELS + _SKIP)
        self._up = self._layer(_CHANNELS + _SKIP, _CHANNELS, 3)
        self._mix = self._layer(_CHANNELS, _CHANNELS, 1)
        self._out = self._kernel(_CHANNELS, atoms, 1), self._learn(D.new_zeros(atoms))

    def __call__(self) -> Array:
        """Return the abundances (h w, m)."""
        x = _block(_block(self._noise, *self._down, stride=2), *self._deep)
        x = functional.interpolate(x, size=self._noise.shape[2:], mode="bilinear")
        x = _normalise(torch.cat([x, _block(self._noise, *self._skip)], dim=1), *self._joined)
        x = functional.conv2d(_block(_block(x, *self._up), *self._mix), *self._out)
        return torch.softmax(x[0].flatten(1).T, dim=1)

    def _uniform(self, *shape: int) -> Array:
        draws = torch.rand(shape, generator=self._generator, dtype=torch.float32, device="cpu")
        return draws.to(self._like)

    def _learn(self, values: Array) -> Array:
        self.parameters.append(values.requires_grad_())
        return values

    def _kernel(self, inputs: int, outputs: int, size: int) -> Array:
        draws = self._uniform(outputs, inputs, size, size)
        return self._learn((2 * draws - 1) / (size * math.sqrt(inputs)))

    def _gain_and_bias(self, channels: int) -> tuple[Array, Array]:
        like = self._like
        return self._learn(like.new_ones(channels)), self._learn(like.new_zeros(channels))

    def _layer(self, inputs: int, outputs: int, size: int) -> tuple[Array, Array, Array]:
        return self._kernel(inputs, outputs, size), *self._gain_and_bias(outputs)


def _normalise(x: Array, gain: Array, bias: Array) -> Array:
    return functional.batch_norm(x, None, None, gain, bias, training=True)


def _block(x: Array, kernel: Array, gain: Array, bias: Array, stride: int = 1) -> Array:
    if margin := kernel.shape[-1] // 2:
        x = functional.pad(x, (margin,) * 4, mode="reflect")
    x = functional.conv2d(x, kernel, stride=stride)
    return functional.leaky_relu(_normalise(x, gain, bias), _SLOPE)


class Problem(NamedTuple):
    """What is fitted, and by what. Training changes the last two in place."""

    Y: Array  # (n, p): the usable pixels
    rows: Array  # (n,): their places in the grid
    D: Array  # (m, p)
    network: Network
    optimiser: Any


class State(NamedTuple):
    """The iterate of `Training`."""

    X: Array  # (n, m): the running average of the outputs
    objective: Array  # ()
    stationarity: Array  # ()


def pose(Y: Array, rows: Array, D: Array, shape: tuple[int, ...], seed: int) -> Problem:
    """Return an untrained network for the pixels Y (n, p), at `rows` (n,) of a grid."""
    network = Network(shape, D, seed)
    optimiser = torch.optim.Adam(network.parameters, lr=_LEARNING_RATE)
    # A tensor that was made in inference mode can enter a gradient only as a copy.
    return Problem(Y.clone(), rows.clone(), D.clone(), network, optimiser)


@dataclass(frozen=True)
class Training:
    """Adam on the squared residual. Stationarity is the output's distance from its average."""

    _check_every: ClassVar[int] = 10

    def _init(self, backend: Backend, problem: Problem) -> State:
        X = problem.network().detach()[problem.rows]
        return State(X, X.new_zeros(()), X.new_ones(()))

    def _step(self, backend: Backend, problem: Problem, state: State) -> State:
        Y, rows, D, network, optimiser = problem
        X = network()[rows]
        squares = (X @ D - Y).square().sum()
        optimiser.zero_grad()
        # Adam's epsilon would otherwise make the result depend on the units of the data.
        (squares / (len(Y) * D.square().sum() / len(D) + TINY)).backward()
        optimiser.step()
        gap = X.detach() - state.X
        distance = gap.square().sum() / state.X.square().sum()
        return State(state.X + (1 - _MEMORY) * gap, squares.detach() / 2, distance)
