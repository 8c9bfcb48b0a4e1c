"""The solvers as pure functions, for a loop of the user's own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from funmix_backends import Backend, backend_of
from funmix_backends._dynamo import outside_graph
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._call import open_call
from funmix_core._call._options import Options, SolverChoice, choose_solver
from funmix_core._fasun._fit import (
    check_memory,
    check_n_endmembers,
    given_weights,
    result_fields,
)
from funmix_core._fasun._result import Unmixing
from funmix_core._fasun._task import Task
from funmix_core._legacy import stepper_key, upgrade_stepper_state
from funmix_core.kernels._arrays import device
from funmix_core.solvers.accelerated import Accelerated
from funmix_core.solvers.driver import Run, final_weights, first_state
from funmix_core.solvers.initial import initial_weights
from funmix_core.solvers.problem import Problem, make_problem

_VERSION = 2


@dataclass(frozen=True)
class Stepper:
    """`fasun`, `suns` and `misisun` taken apart into `init`, `step` and `finish`.

    The state is a flat dict of arrays, and so a pytree. It holds the data too: it can be saved
    with ``numpy.savez`` or ``torch.save`` and resumed on its own. Three of its entries are public,
    all 0-d: "objective", "stationarity" and "n_iter".

    `init` and `step` can be traced by ``jax.jit`` and ``jax.vmap``; ``torch.compile`` runs them
    outside its graph. They work on all pixels at once, where the arrays live. Unlike `fasun`, a
    stepper does not search among local minima, and does not enlarge the solver's working set.

    Parameters
    ----------
    solver : {"accelerated", "paper"}, Accelerated or PaperADMM
        Resume a state with the solver that began it.
    """

    solver: SolverChoice = "accelerated"

    def __post_init__(self) -> None:
        choose_solver(self.solver)

    @outside_graph
    def init(
        self,
        image: Array,
        library: Array,
        n_endmembers: int,
        *,
        sparsity: float | None = None,
        shrinkage: float = 0.0,
        dtype: Any = None,
        init: Unmixing | Array | None = None,
        valid: Array | None = None,
    ) -> dict[str, Array]:
        """Return the first state.

        Parameters
        ----------
        image : (..., p) array_like
        library : (m, p) array_like
        n_endmembers : int
        sparsity : float, optional
            If given, the objective is that of `suns`.
        shrinkage : float
            The penalty of `misisun`.
        dtype, init, valid
            As for `fasun`. `init` cannot be traced.

        Returns
        -------
        dict of str to array
        """
        if _checks.is_dask(image) or hasattr(image, "dims"):
            raise TypeError("Stepper takes plain arrays; pass numpy.asarray(image), or use fasun")
        solver = choose_solver(self.solver)
        sparsity = None if sparsity is None else _checks.non_negative("sparsity", sparsity)
        shrinkage = _checks.non_negative("shrinkage", shrinkage)
        options = Options(dtype=dtype, valid=valid, solver=solver)
        with open_call(image, library, "library", options, traceable=True) as call:
            scene = call.scene
            backend = call.backend
            r = check_n_endmembers(call, n_endmembers)
            _checks.size("values for a stepper", scene.size * scene.n_bands, "use fasun")
            B = given_weights(call, init, r, convex=sparsity is None)
            image, statistics = scene.to_image()
            if statistics:
                call.check_image(statistics)
            arrays = image, call.spectra, sparsity, shrinkage, B
            state = backend.run(_init, *arrays, solver=solver, r=r)
            return {key: call.shard(x, ()) for key, x in state.items()}

    @outside_graph
    def step(self, state: Mapping[str, Array]) -> dict[str, Array]:
        """Take one iteration, reading no value and changing no shape.

        Parameters
        ----------
        state : mapping of str to array
            From `init` or `step`.

        Returns
        -------
        dict of str to array
        """
        solver = choose_solver(self.solver)
        backend = _backend_of_state(state)
        with backend.scope(_checks.dtype_name(state["objective"].dtype)):
            state = _upgraded(backend, state, solver)
            changed = backend.run(_step, *_unpack(state, solver), state["n_iter"], solver=solver)
        return {**state, **changed}

    @outside_graph
    def finish(self, state: Mapping[str, Array], *, tol: float | None = None) -> Unmixing:
        """Make the weights feasible, and solve the abundances exactly. This cannot be traced.

        Parameters
        ----------
        state : mapping of str to array
        tol : float, optional
            The stationarity below which the result counts as converged; as for `fasun`.

        Returns
        -------
        Unmixing
            With abundances (..., r), and an empty history.
        """
        solver = choose_solver(self.solver)
        backend = _backend_of_state(state)
        xp = backend.xp
        dtype = _checks.dtype_name(state["objective"].dtype)
        shard = backend._sharder(state["_version"])
        with backend.scope(dtype):
            state = {key: backend.to_device(x) for key, x in state.items()}
            problem, iterate = _unpack(_upgraded(backend, state, solver), solver)
            pixels = problem.Y * problem.scale + state["_mean"]
            image = xp.reshape(pixels, (*state["_used"].shape, pixels.shape[1]))
        options = Options(dtype=dtype, valid=state["_used"])
        with open_call(image, state["_library"], "library", options) as call:
            call.shard = lambda array, _: shard(array, ())
            read = backend.to_numpy
            if (version := int(read(state["_version"]))) not in (1, _VERSION):
                raise ValueError(f"this state has format {version}; upgrade funmix-core")
            sparsity = float(read(state["_sparsity"])) if "_sparsity" in state else None
            shrinkage = float(read(problem.shrinkage))
            tol = solver._tol[dtype] if tol is None else _checks.non_negative("tol", tol)
            B = backend.run(final_weights, problem, iterate, solver=solver)
            check_memory(call, solver, B.shape[0])
            task = Task(
                call.scene, call.spectra, call.scene.statistics(with_sum=True), sparsity, shrinkage
            )
            solution = task.evaluate(B, bool(read(iterate.stationarity) < tol))
            run = Run(0, tol, n_iter=int(read(state["n_iter"])))
            fields = result_fields(call, task, solution, run)
            # Short of the tolerance, only the caller knows why its loop ended.
            return Unmixing(**fields | ({} if solution.converged else {"stop_reason": None}))


def _backend_of_state(state: Mapping[str, Array]) -> Backend:
    backend = backend_of(state.get("_version")) if isinstance(state, Mapping) else None
    if backend is None:
        raise TypeError("state must be the dict of arrays that Stepper.init or step returned")
    return backend


def _upgraded(backend: Backend, state: Mapping[str, Array], solver: Any) -> Mapping[str, Array]:
    """Return a state in today's format."""

    def restart(B: Array, objective: Array, stationarity: Array) -> dict[str, Array]:
        problem = _problem(state)
        iterate = backend.run(first_state, problem, B, solver=solver)
        iterate = iterate._replace(objective=objective, stationarity=stationarity)
        return _pack(problem, iterate, state["n_iter"], solver)

    is_default = isinstance(solver, Accelerated)
    return upgrade_stepper_state(state, restart) if is_default else state


def _problem(state: Mapping[str, Array]) -> Problem:
    return Problem(*(state.get(stepper_key("problem", name)) for name in Problem._fields))


def _unpack(state: Mapping[str, Array], solver: Any) -> tuple[Problem, Any]:
    keys = [stepper_key(type(solver).__name__, name) for name in solver._State._fields]
    if not all(key in state for key in keys):
        raise ValueError(f"this state is not one of {solver}; use the solver that began it")
    return _problem(state), solver._State(*(state[key] for key in keys))


def _pack(problem: Problem, iterate: Any, n_iter: Array, solver: Any) -> dict[str, Array]:
    return {
        "objective": iterate.objective * problem.count * problem.scale**2,
        "stationarity": iterate.stationarity,
        "n_iter": n_iter,
        **{stepper_key(type(solver).__name__, name): x for name, x in iterate._asdict().items()},
    }


def _init(
    backend: Backend,
    image: Array,
    D: Array,
    sparsity: float | None,
    shrinkage: float,
    B: Array | None,
    *,
    solver: Any,
    r: int,
) -> dict[str, Array]:
    xp = backend.xp
    used = xp.isfinite(image[..., 0])
    Y = xp.reshape(xp.where(used[..., None], image, xp.zeros_like(image)), (-1, image.shape[-1]))
    counts = xp.astype(xp.reshape(used, (-1,)), Y.dtype)
    mean = counts @ Y / xp.sum(counts)
    problem = make_problem(backend, Y, counts, D, sparsity, shrinkage, mean)
    B = initial_weights(backend, problem, r=r) if B is None else B
    zero = xp.zeros((), dtype=xp.int32, device=device(Y))
    state = _pack(problem, solver._init(backend, problem, B), zero, solver)
    fields = problem._asdict().items()
    state |= {stepper_key("problem", name): x for name, x in fields if x is not None}
    if sparsity is not None:
        state["_sparsity"] = xp.zeros_like(problem.scale) + sparsity
    return state | {"_version": zero + _VERSION, "_library": D, "_mean": mean, "_used": used}


def _step(
    backend: Backend, problem: Problem, iterate: Any, n_iter: Array, *, solver: Any
) -> dict[str, Array]:
    return _pack(problem, solver._step(backend, problem, iterate), n_iter + 1, solver)
