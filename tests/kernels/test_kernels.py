"""Each kernel against an independent answer, to a small multiple of epsilon × condition."""

import itertools
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear, minimize

import funmix_core as fx
from funmix_backends import backend_of, get_backend
from funmix_core._cover._kernels import cone
from funmix_core.kernels import admm, box, curvature, hull, sampling, simplex, start
from funmix_core.kernels.faces import face_minimum, solve_faces
from funmix_core.kernels.residuals import squared_residuals
from tests import oracles

# Kernels divide by zero in lanes that they discard; a backend's scope silences that.
pytestmark = pytest.mark.filterwarnings("ignore:(invalid value|divide by zero):RuntimeWarning")

D = fx.datasets.make_library(24, 30).spectra
SCENE = fx.datasets.make_mixed(D, pixels=60, purity=1, atoms=[0, 7, 13, 22], snr=25)
Y, E = SCENE.image, D[SCENE.atoms]
CONDITION = np.linalg.cond(E[1:] - E[0]) ** 2


@pytest.fixture
def run(place):
    """Call function(backend, *arrays) as the solvers would, and read back its arrays."""

    def call(function, *arrays):
        arrays = [place.asarray(array) for array in arrays]
        backend = backend_of(arrays[0])
        with backend.scope(place.dtype):
            results = backend.run(function, *arrays)
        return [place.numpy(result) for result in results]

    return call


def test_quec_and_abundance_admm(place, run):
    V = np.random.default_rng(0).normal(0.2, 0.3, (4, 60))
    S, L = np.maximum(V, 0), np.minimum(V, 0)
    for _ in range(3):
        A = oracles.quec(Y.T, E.T, S - L, 2.0)
        S, L = np.maximum(0, A + L), L + A - np.maximum(0, A + L)
    found = run(lambda bk, *xs: admm.abundance_admm(bk, *xs, 3), Y, E, V, 2.0)
    condition = np.linalg.cond(E @ E.T + 2 * np.eye(4))
    assert_allclose(found, [A, S + L], atol=8 * place.eps * condition)


@pytest.mark.parametrize("sparsity", [None, 0.05])
def test_weight_admm(place, run, sparsity):
    B = np.eye(24)[SCENE.atoms + 1]
    A, expected = oracles.printed_algorithm(Y.T, D.T, B.T, 1, 50.0, 2.0, 1.0, sparsity)

    def step(bk, B, D, G, H, ratio, mu2):
        factor = admm.weight_map(bk, D, ratio, convex=sparsity is None)
        split = admm.Splitting(B, B, B * 0, B @ D, B @ D * 0)
        threshold = None if sparsity is None else sparsity / ratio
        return admm.weight_admm(bk, split, D, factor, G, H, mu2, threshold, 5)[:1]

    (found,) = run(step, B, D, A @ A.T, A @ Y, 2.0, 1.0)
    assert_allclose(
        found, expected.T, atol=4 * place.eps * np.linalg.cond(D @ D.T + 2 * np.eye(24))
    )


@pytest.mark.parametrize("unrolled", [0, 64])
def test_every_face_matches_a_dense_solve(place, run, unrolled, monkeypatch):
    monkeypatch.setattr(type(backend_of(place.asarray(E))), "largest_unrolled", unrolled)
    free = np.array(list(itertools.product([0.0, 1.0], repeat=4))[1:] * 5).T
    C = E - E.mean(0)
    K, b = C @ C.T + 1, np.random.default_rng(0).normal(size=(5, 2, 75))
    expected = np.zeros_like(b)
    bordered = np.block([[K, np.ones((4, 1))], [np.ones(4), 0]])
    for i in range(75):
        rows = np.flatnonzero([*free[:, i], 1])
        expected[rows, :, i] = np.linalg.solve(bordered[np.ix_(rows, rows)], b[rows, :, i])
    (found,) = run(lambda bk, *xs: [solve_faces(bk, *xs)], K, b, free)
    assert_allclose(found, expected, atol=4 * place.eps * CONDITION * np.abs(expected).max())


def test_pivots_reach_the_constrained_minimum(place, run):
    def solve(bk, Y, E, A):
        f, free = simplex.frame(bk, Y, E), A == 0
        for _ in range(6):
            A, free, _, _ = simplex.pivot(bk, f, A, free)
        return A, squared_residuals(bk, Y, E, A)

    A, squares = run(solve, Y, E, np.zeros((4, 60)))
    expected = oracles.simplex_least_squares(Y, E)
    assert_allclose(A.T, expected, atol=4 * place.eps * CONDITION)
    assert_allclose(squares, np.sum((Y - expected @ E) ** 2, 1), rtol=500 * place.eps)


def test_trying_every_face_finds_the_optimal_one(place, run):
    def faces(bk, Y, E):
        return [simplex.best_faces(bk, simplex.frame(bk, Y, E))]

    (A,), expected = run(faces, Y, E), oracles.simplex_least_squares(Y, E)
    assert_array_equal(A.T > 0, expected > 0)
    assert_allclose(A.T, expected, atol=4 * place.eps * CONDITION)


class Countdown(NamedTuple):
    left: np.ndarray
    pending: np.ndarray


@pytest.mark.parametrize("most", [6, 9])
def test_pending_columns_go_on_and_others_stay(run, most):
    left, step = np.array([[0.0, 9, 0, 1, 4, 0, 3, 0, 6]]), np.arange(9.0)

    def count(bk, left, step):
        def body(state, step):
            left = bk.xp.where(state.pending, state.left - step, state.left)
            return Countdown(left, left[0, :] > 0)

        return bk.repeat_where(3, body, Countdown(left, left[0, :] > 0), step, most=most)

    found, pending = run(count, left, step)
    assert_array_equal(found, [[0, 6, 0, -2, 0, 0, -3, 0, -2]])
    assert_array_equal(pending, np.arange(9) == 1)


def descend_to(bk, B, D, targets, cost, working, rounds):
    for _ in range(rounds):
        B = hull.projection_step(bk, B, D, B @ D - targets, cost, working, 3)
    return [B]


def test_hull_projection(place, run):
    targets, B = Y[:3] * 1.1, np.eye(24)[:3]

    def project(bk, B, D, targets):
        return [bk.repeat(12, lambda B: descend_to(bk, B, D, targets, None, 12, 1)[0], B)]

    (found,) = run(project, B, D, targets)
    assert found.min() >= 0
    assert_allclose(found.sum(1), 1, atol=4 * place.eps)
    expected = oracles.simplex_least_squares(targets, D) @ D
    assert_allclose(found @ D, expected, atol=4 * place.eps * CONDITION)


def test_hull_projection_with_more_atoms_in_use_than_the_working_set_holds():
    atoms = np.random.default_rng(0).normal(size=(30, 12))
    targets = np.random.default_rng(1).dirichlet(np.ones(30), 2) @ atoms
    (B,) = descend_to(get_backend("numpy"), np.eye(30)[:2], atoms, targets, None, 6, 300)
    assert (B > 0).sum(1).min() > 6
    assert_allclose(B @ atoms, targets, atol=1e-6)


def test_box_descent_meets_both_bounds(place, run):
    targets, cost = np.stack([Y[0], 2.5 * Y[1]]), np.full((2, 1), 0.02)

    def solve(bk, B, D, targets, cost):
        return [bk.repeat(20, lambda B: descend_to(bk, B, D, targets, cost, 16, 1)[0], B)]

    (B,) = run(solve, np.eye(24)[:2], D, targets, cost)
    assert (B.min(), B.max()) == (0, 1)
    gradient = (B.astype(float) @ D - targets) @ D.T + cost
    assert_allclose(np.clip(B - gradient, 0, 1), B, atol=20 * place.eps * np.sum(D**2, 1).max())


@pytest.mark.parametrize("capped", [False, True])
def test_bounded_quadratic_matches_scipy(place, run, capped):
    rng = np.random.default_rng(0)
    M, b = rng.normal(size=(30, 12)), 6 * rng.normal(size=30)
    groups = np.arange(12) % 4 == np.arange(3)[:, None]  # every fourth variable is in no group
    w, held = np.where(groups.any(0), 0, 0.5), ~groups.any(0)
    upper = 1 if capped else np.inf
    Q = np.where(held[:, None] | held, np.eye(12), M.T @ M)
    g = np.where(held, 0, M.T @ (M @ w - b))
    expected = w.copy()
    expected[~held] = lsq_linear(M[:, ~held], b - M @ w, (0, upper), "bvls").x
    assert {0, 1} <= set(expected) if capped else 0 in expected

    def solve(bk, *arrays):
        return [box.minimise(bk, *arrays, capped=capped, pivots=15)]

    arrays = Q[None], g[None, None], w[None, None], 1.0 * groups[None]
    assert_allclose(run(solve, *arrays)[0][0, 0], expected, atol=100 * place.eps)


def test_a_variable_that_meets_its_bound_late_in_the_step_lands_on_it():
    # A residue of rounding would count as a weight in use, on one backend and not on another.
    rng = np.random.default_rng(0)
    x = rng.uniform(0.2, 0.9, (500, 1, 2))
    # The Newton step passes the first variable's bound by 0.1%. Going on raises the objective.
    step = np.stack([-1.001 * x[..., 0], 1.001 * x[..., 0]], axis=-1)
    Q = np.broadcast_to([[1, 0.999], [0.999, 1]], (500, 2, 2))
    groups = np.ones((500, 1, 2))
    new = box.minimise(get_backend("numpy"), Q, -step @ Q, x, groups, capped=False, pivots=1)
    assert_array_equal(new[..., 0], 0)


def test_rounding_does_not_choose_the_pivots():
    rng = np.random.default_rng(0)
    M = rng.normal(size=(2000, 14, 12)) + 2 * rng.normal(size=(2000, 14, 1))
    g = rng.normal(size=(2000, 1, 14)) @ M
    groups = np.broadcast_to(np.arange(12) % 4 == np.arange(4)[:, None], (2000, 4, 12)) * 1.0
    one, other = (
        box.minimise(get_backend("numpy"), M.mT @ M, k * g, 0 * g, groups, capped=False, pivots=5)
        for k in (1, 1 + 1e-13)
    )
    assert_allclose(one, other, atol=1e-9)


def test_coupled_descent_matches_scipy():
    rng, bk = np.random.default_rng(0), get_backend("numpy")
    G, B, targets = np.array([[2.0, 0.9], [0.9, 1.0]]), np.eye(24)[:2], Y[:2] * 1.05
    for _ in range(15):
        working = hull.select_working_set(bk, B, D, G @ (B @ D - targets), None, 20, coupled=True)
        Q = (working.owners.mT @ G @ working.owners) * (working.directions @ working.directions.mT)
        B, _, _ = hull.minimise_model(bk, B, working, Q, Q.diagonal()[None], convex=True, pivots=8)

    def model(b):
        move = b.reshape(2, 24) @ D - targets
        return np.sum(move * (G @ move)) / 2

    total = {"type": "eq", "fun": lambda b: b.reshape(2, 24).sum(1) - 1}
    first = rng.dirichlet(np.ones(24), 2).ravel()
    best = minimize(model, first, bounds=[(0, 1)] * 48, constraints=total, tol=1e-14)
    assert model(B) == pytest.approx(best.fun, abs=1e-9)


@pytest.mark.parametrize("directions", [8, 20])
def test_gauss_newton_matrix_matches_its_definition(place, run, directions):
    n, faces = 4000, np.array([[1, 1, 1, 1], [0, 1, 1, 1], [1, 0, 0, 1], [0, 0, 0, 1]], bool)
    free, rng = np.repeat(faces, n // 4, axis=0).T, np.random.default_rng(0)
    owners = np.eye(4)[:, np.arange(directions) % 4]
    T = rng.normal(size=(directions, 3)) @ (E[1:] - E[0]) + 0.01 * rng.normal(size=(directions, 30))

    def estimate(bk, E, A, free, owners, T):
        f, w = simplex.frame(bk, E, E), A[0, :] * 0 + 1 / n
        probes = sampling.probes(bk.xp, 3, n, A)
        response = face_minimum(bk, f.K, A * 0, A, free, f.V @ probes)[2]
        normals = curvature.face_normals(bk.xp, probes, f.V.T @ response, A, w)
        model = curvature.Model(A, w, f.basis, normals, None, None, 0.0, 0.0)
        return curvature.gauss_newton(bk.xp, model, owners, T)[:1]

    (found,), expected = run(estimate, E, free / free.sum(0), free, owners, T), 0
    for face in faces:
        edges, moves = E[face] - E[face][0], (face / face.sum() @ owners)[:, None] * T
        expected += moves @ (np.eye(30) - np.linalg.pinv(edges) @ edges) @ moves.T / 4
    assert np.linalg.norm(found - expected) < 0.08 * np.linalg.norm(expected)


def test_a_secant_is_met_unless_that_would_soften_too_much():
    M = np.random.default_rng(0).normal(size=(9, 5))
    H, y = M.T @ M, np.array([1.0, -2, 0.5, 1, 9])
    assert_allclose(curvature.bfgs_update(np, H, 4, y, 1.0)[:, 4], y)
    softened = curvature.bfgs_update(np, H, 4, -y, 1.0)
    assert softened[4, 4] == pytest.approx(H[4, 4] / 5)
    assert np.linalg.eigvalsh(softened).min() > 0


@pytest.mark.parametrize("bands", [30, 8])
def test_relaxed_admm_reaches_the_non_negative_fit(place, run, bands):
    atoms, pixels = D[:, :bands] - D.mean(), Y[:5, :bands] - D.mean()

    def solve(bk, Y, Q, data):
        return [cone.fit(bk, Q, data @ Y.T, 600)]

    X = run(solve, pixels, *cone.factor(np, atoms, 0.1))[0]
    best = [lsq_linear(atoms.T, y, (0, np.inf), "bvls").x for y in pixels]
    assert X.min() >= 0
    assert_allclose(X.T @ atoms, best @ atoms, atol=2e-3)


def test_albedo_inverts_hapkes_reflectance():
    w = np.linspace(0, 1, 50)
    assert_allclose(cone.albedo(np, w / (1 + 2 * np.sqrt(1 - w)) ** 2), w, atol=1e-14)
    assert_allclose(cone.albedo(np, cone.reflectance(np, w)), w, atol=1e-14)


def test_start_finds_the_pure_pixels(place, run):
    pixels = np.concatenate([SCENE.abundances * 0.8 + 0.05, np.eye(4), [[9, -8, 0, 0]]]) @ E
    w, mean = np.append(np.full(64, 1 / 64), 0), pixels[:64].mean(0)

    def begin(bk, Y, w, D):
        xp, (U, Z) = bk.xp, start.principal_components(bk, Y, w, 3)
        corners = start.successive_projection(bk, Z, w, 4) @ U.T
        fitted = Y[:1, :] * 0
        helpful = start.best_new_atom(xp, D, fitted, fitted - D[5:6, :], w[:1])
        return corners, start.nearest_atoms(xp, D, corners), helpful

    corners, B, helpful = run(begin, pixels - mean, w, D - mean)
    assert_array_equal(np.sort(B.argmax(1)), SCENE.atoms)
    assert_allclose(corners + mean, B @ D, atol=8 * place.eps * CONDITION)
    assert helpful.argmax() == 5
