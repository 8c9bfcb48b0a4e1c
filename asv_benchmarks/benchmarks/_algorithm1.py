"""Algorithm 1 of Rasti et al. (2024) in PyTorch, line by line, as the baseline for speed.

The layout is the paper's: Y (p, n), D (p, m), A (r, n), B (m, r). There are two departures. QuEC's
matrices are formed once for as long as they stay the same, which favours the baseline. And B
starts from r distinct atoms, since from zero all endmembers stay equal but for rounding.
"""

MU, MU1, MU2, T1, T2 = 50.0, 2.0, 1.0, 5, 5


class QuEC:
    """(Q + Q 1 c 1ᵀQ)(EᵀY + μ(S − L)) − Q 1 c 1ᵀ,  Q = (EᵀE + μI)⁻¹,  c = −1 / 1ᵀQ 1."""

    def __init__(self, E, mu):
        import torch

        ones = E.new_ones(E.shape[1], 1)
        Q = torch.linalg.inv(E.T @ E + mu * torch.diag(ones[:, 0]))
        self.Q1c = Q @ ones * (-1 / (ones.T @ Q @ ones))
        self.E, self.mu, self.left = E, mu, Q + self.Q1c @ (ones.T @ Q)

    def __call__(self, S, L, Y):
        return self.left @ (self.E.T @ Y + self.mu * (S - L)) - self.Q1c


def iterates(Y, D, r):
    """Yield A and B after each outer iteration."""
    import torch  # asv imports this module in every process, NumPy's included

    (p, n), m = Y.shape, D.shape[1]
    B = D.new_zeros(m, r)
    for j in range(r):
        B[j * m // r, j] = 1
    S, L = Y.new_zeros(r, n), Y.new_zeros(r, n)
    S1, L1 = B, D.new_zeros(m, r)
    S2, L2 = D @ B, D.new_zeros(p, r)
    identity = torch.diag(Y.new_ones(r))
    quec_b = QuEC(D, MU1 / MU2)
    while True:
        quec_a = QuEC(D @ B, MU)
        for _ in range(T1):
            A = quec_a(S, L, Y)
            S = torch.relu(A + L)
            L = L + A - S
        for _ in range(T2):
            B = quec_b(S1, L1, S2 - L2)
            S1 = torch.relu(B + L1)
            S2 = (Y @ A.T + MU2 * (D @ B + L2)) @ torch.linalg.inv(A @ A.T + MU2 * identity)
            L1 = L1 + B - S1
            L2 = L2 + D @ B - S2
        yield A, B
