"""The paper's Algorithms 1 (FaSUn) and 2 (SUnS)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from funmix_core._base._typing import Array
from funmix_core.kernels import admm
from funmix_core.kernels._arrays import TINY, eye, full
from funmix_core.solvers.problem import Problem, project

if TYPE_CHECKING:
    from funmix_backends import Backend

_SMALLEST_TILE = 256  # pixels; a floor for images with very many bands, to keep the calls few
# The last iterate has hundreds of small weights, so its projection gets more rounds and a larger
# working set than that of a start. Both were chosen by trial.
_PROJECTION_ROUNDS = 40
_PROJECTION_ATOMS = 64


class State(NamedTuple):
    """The iterate of `PaperADMM`."""

    V: Array  # (r, n): A + L
    B: Array  # (r, m), not feasible
    S1: Array  # (r, m)
    L1: Array  # (r, m)
    S2: Array  # (r, p)
    L2: Array  # (r, p)
    P: Array  # (p, m), constant: with `shift`, the factored update of B
    shift: Array  # (m,), constant
    objective: Array  # ()
    stationarity: Array  # ()


@dataclass(frozen=True, kw_only=True)
class PaperADMM:
    """The ADMM of Rasti et al. (2024), with a start that breaks ties and a feasible finish.

    Each iteration alternates two inner ADMM loops. As in the paper, QuEC(Y, E, Z, μ) is the A that
    minimises ½‖Y − E A‖² + (μ/2)‖A − Z‖² with columns that sum to one.

    The A-step splits A = S and repeats::

        A = QuEC(Y, D B, S − L, μ);   S = max(A + L, 0);   L += A − S

    The B-step splits B = S1 and D B = S2, and repeats::

        B  = QuEC(S2 − L2, D, S1 − L1, μ1/μ2)       SUnS: the same without sum-to-one
        S1 = max(B + L1, 0)                         SUnS: min(max(B + L1 − λ/μ1, 0), 1)
        S2 = (Y Aᵀ + μ2 (D B + L2)) (A Aᵀ + μ2 I)⁻¹
        L1 += B − S1;   L2 += D B − S2

    The defaults are the paper's for simulated scenes; see also `real`. They suit reflectance
    between 0 and 1. Stationarity is the squared change of D B and its squared distances from
    D S1 and S2, over the objective.

    Parameters
    ----------
    mu, mu1, mu2 : float
        Penalties of the splits A = S, B = S1 and D B = S2. The paper's table of hyperparameters
        calls them μ1, μ2 and μ3.
    abundance_steps, weight_steps : int
        Lengths of the two inner loops.

    References
    ----------
    B. Rasti, A. Zouaoui, J. Mairal and J. Chanussot, "Fast semi-supervised unmixing using
    non-convex optimization", IEEE Transactions on Geoscience and Remote Sensing, 2024.
    """

    mu: float = 50.0
    mu1: float = 2.0
    mu2: float = 1.0
    abundance_steps: int = 5
    weight_steps: int = 5

    _State: ClassVar[type] = State
    _check_every: ClassVar[int] = 50
    _max_iter: ClassVar[int] = 10_000
    _tol: ClassVar[dict[str, float]] = {"float32": 1e-12, "float64": 1e-12}

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            kind, noun = (Integral, "integer") if name.endswith("steps") else (Real, "number")
            if not isinstance(value, kind) or not 0 < float(value) < math.inf:
                raise ValueError(f"{name} must be a positive {noun}; got {value!r}")
            plain = int(float(value)) if kind is Integral else float(value)
            object.__setattr__(self, name, plain)  # NumPy scalars would widen float32

    @classmethod
    def simulated(cls) -> PaperADMM:
        """Return the paper's settings for simulated scenes.

        The paper uses them for SUnS with ``sparsity=0.01``, which is the default of `suns`.
        """
        return cls()

    @classmethod
    def real(cls, method: str = "fasun") -> PaperADMM:
        """Return the paper's settings for real scenes.

        The paper uses them for SUnS with ``sparsity=0.1``, which you must pass to `suns` yourself.

        Parameters
        ----------
        method : {"fasun", "suns"}
            The method that the settings are for.
        """
        if method not in ("fasun", "suns"):
            raise ValueError(f"method must be 'fasun' or 'suns'; got {method!r}")
        return cls(mu=400.0, mu1=20.0 if method == "fasun" else 100.0)

    # The problem is centred and scaled. The iterates are still the paper's, since centring does not
    # change them, and the penalties are scaled to match.

    def _init(self, backend: Backend, problem: Problem, B: Array) -> State:
        xp = backend.xp
        E = problem.endmembers(B)
        ratio = self.mu1 / self.mu2 / problem.scale**2
        P, shift = admm.weight_map(backend, problem.D, ratio, convex=problem.is_convex)
        V = full(xp, 0, B, (B.shape[0], problem.Y.shape[0]))
        S2 = E + problem.offset
        L1 = xp.zeros_like(B)
        L2 = xp.zeros_like(E)
        # Adding zero makes a copy: a compiler would specialise on one array in two fields.
        return State(V, B, B + 0, L1, S2, L2, P, shift, problem.value_at_zero + 0, full(xp, 1, B))

    def _step(self, backend: Backend, problem: Problem, state: State) -> State:
        xp = backend.xp
        D = problem.D
        offset = problem.offset
        old = problem.endmembers(state.B)
        V, G, H = self._abundance_step(backend, problem, old, state.V)
        shrunk = G + problem.shrinkage * eye(xp, G.shape[0], G)
        threshold = None
        if not problem.is_convex:
            threshold = problem.l1_weight * problem.count * problem.scale**2 / self.mu1
        B, S1, L1, S2, L2 = admm.weight_admm(
            backend,
            admm.Splitting(state.B, state.S1, state.L1, state.S2, state.L2),
            D,
            (state.P, state.shift),
            shrunk,
            H + xp.sum(shrunk, axis=1, keepdims=True) * offset,
            self.mu2 / problem.count,
            threshold,
            self.weight_steps,
        )
        E = problem.endmembers(B)
        gaps = xp.concat([E - old, (B - S1) @ D, E + offset - S2])
        objective = problem.objective(xp, S1, E, G @ E, H)
        stationarity = problem.relative(xp, xp.sum(gaps * gaps) / E.shape[0], objective)
        return State(V, B, S1, L1, S2, L2, state.P, state.shift, objective, stationarity)

    def _abundance_step(
        self, backend: Backend, problem: Problem, E: Array, V: Array
    ) -> tuple[Array, Array, Array]:
        """Return the new V, A Aᵀ and A Y. A tile of pixels is still cached for its second use."""
        xp = backend.xp
        n, p = problem.Y.shape
        mu = self.mu / problem.scale**2
        size = max(backend.tile_bytes * 8 // (xp.finfo(E.dtype).bits * p), _SMALLEST_TILE)
        parts = []
        for start in range(0, n, size):
            tile = slice(start, min(start + size, n))
            Y = problem.Y[tile, :]
            A, part = admm.abundance_admm(backend, Y, E, V[:, tile], mu, self.abundance_steps)
            weighted = A * problem.w[tile]
            parts.append((part, weighted @ A.T, weighted @ Y))
        if len(parts) == 1:
            return parts[0]
        Vs, Gs, Hs = zip(*parts, strict=True)
        return xp.concat(Vs, axis=1), sum(Gs), sum(Hs)

    def _weights(self, backend: Backend, problem: Problem, state: State) -> Array:
        """Project the endmembers D B; clipping B would move them much further."""
        xp = backend.xp
        B = state.S1
        if problem.is_convex:
            B = B + TINY * xp.astype(xp.all(B == 0, axis=1, keepdims=True), B.dtype)
            B = B / xp.sum(B, axis=1, keepdims=True)
        E = problem.endmembers(state.B)
        return project(backend, problem, B, E, rounds=_PROJECTION_ROUNDS, size=_PROJECTION_ATOMS)
