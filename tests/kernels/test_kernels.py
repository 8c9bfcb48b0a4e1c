"""Each kernel against an independent answer, to a small multiple of epsilon × condition."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import funmix_core as fx
from funmix_backends import backend_of
from funmix_core.kernels import admm, hull, metric, simplex, start
from tests import oracles

# Kernels divide by zero in lanes that they discard; a backend's scope silences that.
pytestmark = pytest.mark.filterwarnings("ignore:(invalid value|divide by zero):RuntimeWarning")

D = fx.datasets.make_library(24, 30).spectra
SCENE = fx.datasets.make_mixed(D, pixels=60, purity=1, atoms=[0, 7, 13, 22], snr=25)
Y, E = SCENE.image, D[SCENE.atoms]
CONDITION = np.linalg.cond(E[1:] - E[0]) ** 2


@pytest.fixture
def run(place):
    """Call function(xp, *arrays) as the solvers would, and read back its arrays."""

    def call(function, *arrays):
        arrays = [place.asarray(array) for array in arrays]
        backend = backend_of(arrays[0])
        with backend.scope(place.dtype):
            results = backend.run(lambda b, *xs: function(b.xp, *xs), *arrays)
        return [place.numpy(result) for result in results]

    return call


def test_quec_and_abundance_admm(place, run):
    V = np.random.default_rng(0).normal(0.2, 0.3, (4, 60))
    S, L = np.maximum(V, 0), np.minimum(V, 0)
    for _ in range(3):
        A = oracles.quec(Y.T, E.T, S - L, 2.0)
        S, L = np.maximum(0, A + L), L + A - np.maximum(0, A + L)
    found = run(lambda xp, *xs: admm.abundance_admm(xp, *xs, 3), Y, E, V, 2.0)
    condition = np.linalg.cond(E @ E.T + 2 * np.eye(4))
    assert_allclose(found, [A, S + L], atol=8 * place.eps * condition)


@pytest.mark.parametrize("sparsity", [None, 0.05])
def test_weight_admm(place, run, sparsity):
    B = np.eye(24)[SCENE.atoms + 1]
    A, expected = oracles.printed_algorithm(Y.T, D.T, B.T, 1, 50.0, 2.0, 1.0, sparsity)

    def step(xp, B, D, G, H, ratio, mu2):
        factor = admm.weight_map(xp, D, ratio, convex=sparsity is None)
        split = admm.Splitting(B, B, B * 0, B @ D, B @ D * 0)
        threshold = None if sparsity is None else sparsity / ratio
        return admm.weight_admm(xp, split, D, factor, G, H, mu2, threshold, 5)[:1]

    (found,) = run(step, B, D, A @ A.T, A @ Y, 2.0, 1.0)
    assert_allclose(
        found, expected.T, atol=4 * place.eps * np.linalg.cond(D @ D.T + 2 * np.eye(24))
    )


def test_every_face_matches_a_dense_solve(place, run):
    free = np.array(list(itertools.product([0.0, 1.0], repeat=4))[1:]).T
    C = E - E.mean(0)
    K, b = C @ C.T + 1, np.random.default_rng(0).normal(size=(5, 2, 15))
    expected = np.zeros_like(b)
    bordered = np.block([[K, np.ones((4, 1))], [np.ones(4), 0]])
    for i in range(15):
        rows = np.flatnonzero([*free[:, i], 1])
        expected[rows, :, i] = np.linalg.solve(bordered[np.ix_(rows, rows)], b[rows, :, i])
    (found,) = run(lambda xp, *xs: [simplex.solve_faces(xp, *xs)], K, b, free)
    assert_allclose(found, expected, atol=4 * place.eps * CONDITION * np.abs(expected).max())


def test_pivots_reach_the_constrained_minimum(place, run):
    def solve(xp, Y, E, A):
        f, free = simplex.frame(xp, Y, E), A == 0
        for _ in range(6):
            A, free, _, _ = simplex.pivot(xp, f, A, free)
        return A, simplex.residuals(xp, Y, E, A)[1]

    A, squares = run(solve, Y, E, np.zeros((4, 60)))
    expected = oracles.simplex_least_squares(Y, E)
    assert_allclose(A.T, expected, atol=4 * place.eps * CONDITION)
    assert_allclose(squares, np.sum((Y - expected @ E) ** 2, 1), rtol=500 * place.eps)


def descend_to(xp, B, D, targets, cost, slots, rounds):
    for _ in range(rounds):
        B = hull.descend(xp, B, D, B @ D - targets, cost, None, slots=slots, pivots=3)
    return [B]


def test_hull_projection(place, run):
    targets, B = Y[:3] * 1.1, np.eye(24)[:3]
    backend = backend_of(place.asarray(B))

    def project(xp, B, D, targets):
        return [backend.repeat(12, lambda B: descend_to(xp, B, D, targets, None, 12, 1)[0], B)]

    (found,) = run(project, B, D, targets)
    assert found.min() >= 0
    assert_allclose(found.sum(1), 1, atol=4 * place.eps)
    expected = oracles.simplex_least_squares(targets, D) @ D
    assert_allclose(found @ D, expected, atol=4 * place.eps * CONDITION)


def test_hull_projection_with_more_atoms_in_use_than_slots():
    atoms = np.random.default_rng(0).normal(size=(30, 12))
    targets = np.random.default_rng(1).dirichlet(np.ones(30), 2) @ atoms
    (B,) = descend_to(np, np.eye(30)[:2], atoms, targets, None, 6, 300)
    assert (B > 0).sum(1).min() > 6
    assert_allclose(B @ atoms, targets, atol=1e-6)


def test_box_descent_meets_both_bounds(place, run):
    targets, cost = np.stack([Y[0], 2.5 * Y[1]]), np.full((2, 1), 0.02)
    backend = backend_of(place.asarray(cost))

    def solve(xp, B, D, targets, cost):
        return [backend.repeat(20, lambda B: descend_to(xp, B, D, targets, cost, 16, 1)[0], B)]

    (B,) = run(solve, np.eye(24)[:2], D, targets, cost)
    assert (B.min(), B.max()) == (0, 1)
    gradient = (B.astype(float) @ D - targets) @ D.T + cost
    assert_allclose(np.clip(B - gradient, 0, 1), B, atol=20 * place.eps * np.sum(D**2, 1).max())


def test_descent_in_a_metric_matches_scipy():
    rng = np.random.default_rng(0)
    basis, W = np.linalg.qr(rng.normal(size=(30, 2)))[0], np.array([[[-0.9, 0.1], [0.1, 3.0]]])
    M, B0, slope = np.eye(30) + basis @ W[0] @ basis.T, np.eye(24)[:1], D[:1] - Y[:1]
    B, shaped = B0, metric.Metric(basis, W)
    for _ in range(10):
        gradient = slope + metric.apply(shaped, (B - B0) @ D)
        B = hull.descend(np, B, D, gradient, None, shaped, slots=12, pivots=3)

    def model(b):
        move = (b - B0[0]) @ D
        return slope[0] @ move + move @ M @ move / 2

    total = {"type": "eq", "fun": lambda b: b.sum() - 1}
    best = minimize(model, B0[0], bounds=[(0, 1)] * 24, constraints=total, tol=1e-14)
    assert model(B[0]) == pytest.approx(best.fun, abs=1e-9)


def test_resistance_is_the_mean_projector_normal_to_the_faces(place, run):
    n, faces = 4000, np.array([[1, 1, 1, 1], [0, 1, 1, 1], [1, 0, 0, 1], [0, 0, 0, 1]], bool)
    free = np.repeat(faces, n // 4, axis=0).T

    def estimate(xp, E, A, free):
        f = simplex.frame(xp, E, E)
        probes = metric.probes(xp, 3, n, A)
        response = simplex.face_minimum(xp, f.K, A * 0, A, free, f.V @ probes)[2]
        K = metric.resistance(xp, A / n, free, probes - f.V.T @ response)
        return f.basis @ K @ f.basis.T, f.V.T @ metric.plane(xp, f.V).normals

    found, inverse = run(estimate, E, free / free.sum(0), free)
    expected = np.zeros((4, 30, 30))
    whole = np.linalg.pinv(E[1:] - E[0]) @ (E[1:] - E[0])
    for face in faces:
        edges = E[face] - E[face][0]
        expected += (face / face.sum() / 4)[:, None, None] * (whole - np.linalg.pinv(edges) @ edges)
    assert np.linalg.norm(found - expected) < 0.08 * np.linalg.norm(expected)
    assert_allclose(inverse, np.eye(3), atol=1e-5)


def test_start_finds_the_pure_pixels(place, run):
    pixels = np.concatenate([SCENE.abundances * 0.8 + 0.05, np.eye(4), [[9, -8, 0, 0]]]) @ E
    w, mean = np.append(np.full(64, 1 / 64), 0), pixels[:64].mean(0)

    def begin(xp, Y, w, D):
        corners = start.extreme_pixels(xp, Y, w, 4)
        fitted = Y[:1, :] * 0
        helpful = start.best_new_atom(xp, D, fitted, fitted - D[5:6, :], w[:1])
        return corners, start.nearest_atoms(xp, D, corners), helpful

    corners, B, helpful = run(begin, pixels - mean, w, D - mean)
    assert_array_equal(np.sort(B.argmax(1)), SCENE.atoms)
    assert_allclose(corners + mean, B @ D, atol=8 * place.eps * CONDITION)
    assert helpful.argmax() == 5
