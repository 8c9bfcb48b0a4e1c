"""Independent statements of what the right answer is, in plain NumPy and SciPy."""

import numpy as np
from scipy.optimize import nnls


def simplex_least_squares(Y, E):
    """FCLS by Lawson and Hanson's NNLS: a / sum(a) solves it exactly for these augmented rows."""
    rows = []
    for y in np.reshape(Y, (-1, E.shape[1])):
        system = np.vstack([(E - y).T, np.ones(len(E))])
        a = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(E))[0]
        rows.append(a / a.sum())
    return np.reshape(rows, (*np.shape(Y)[:-1], len(E)))


def half_squared_residual(Y, A, E):
    return 0.5 * float(np.sum((np.asarray(Y, float) - np.asarray(A, float) @ E) ** 2))


def simplex_gap(X, gradient):
    """The Frank-Wolfe gap of each row: zero exactly when the KKT conditions hold."""
    return np.sum(X * gradient, axis=-1) - gradient.min(axis=-1)


def quec(Y, E, anchor, mu):
    """Equations 12 and 13 of the paper, in its layout; `anchor` is S − L."""
    ones = np.ones((E.shape[1], 1))
    Q = np.linalg.inv(E.T @ E + mu * np.eye(E.shape[1]))
    c = -1 / (ones.T @ Q @ ones)
    return (Q + Q @ ones @ c @ ones.T @ Q) @ (E.T @ Y + mu * anchor) - Q @ ones @ c


def printed_algorithm(Y, D, B, iterations, mu, mu1, mu2, sparsity=None, shrinkage=0.0):
    """Algorithms 1 and 2 line by line, from the start B. Returns the last A and B."""
    (_, n), (m, r) = Y.shape, B.shape
    S, L = np.zeros((r, n)), np.zeros((r, n))
    S1, L1, S2, L2 = B, np.zeros((m, r)), D @ B, np.zeros((len(D), r))
    pull, mean = n * shrinkage, Y.mean(axis=1, keepdims=True)
    for _ in range(iterations):
        for _ in range(5):
            A = quec(Y, D @ B, S - L, mu)
            S = np.maximum(0, A + L)
            L = L + A - S
        for _ in range(5):
            if sparsity is None:
                B = quec(S2 - L2, D, S1 - L1, mu1 / mu2)
                S1 = np.maximum(0, B + L1)
            else:
                Gamma = np.linalg.inv(mu1 * np.eye(m) + mu2 * D.T @ D)
                B = Gamma @ (mu1 * (S1 - L1) + mu2 * D.T @ (S2 - L2))
                soft = np.sign(B + L1) * np.maximum(np.abs(B + L1) - sparsity / mu1, 0)
                S1 = np.minimum(1, np.maximum(0, soft))
            inverse = np.linalg.inv(A @ A.T + (mu2 + pull) * np.eye(r))
            S2 = (Y @ A.T + pull * mean + mu2 * (D @ B + L2)) @ inverse
            L1 = L1 + B - S1
            L2 = L2 + D @ B - S2
    return A, B
