"""The sum over nodes in `density.IntegratedLikelihood`, compiled by Numba once on each machine."""

import math

import numba
import numpy as np

from bayesar.linalg import Array


@numba.njit(cache=True, nogil=True, error_model="numpy")
def normal_terms(
    residuals: Array,
    nodes: Array,
    weights: Array,
    known: Array,
    multipliers: Array,
    kappa: tuple[float, ...],
    Psi: Array,
    Delta: Array,
    slopes: Array,
    sigma2: float,
    out: Array,
) -> float:
    """Return the sum of -(weight log|C| + v'C^-1 v) / 2, where v = (h, r) has the covariance C.

    Each row of `residuals` is a v, and is replaced by the gradient in it. `out` starts as zeros
    with the shape (2 d + 3, d). Its rows get the gradients in Psi, Delta, kappa, slopes and sigma2.
    `kappa` is a tuple so that d is known to the compiler, which can then unroll the short loops.
    """
    d, total = len(kappa), 0.0
    C, E, gain, a = np.empty((d + 1, d + 1)), np.empty((d, d)), np.empty(d), np.empty(d + 1)
    for node in range(len(nodes)):
        x, weight = nodes[node], weights[node]
        own, scaled = min(node, len(known) - 1), min(node, len(multipliers) - 1)
        for i in range(d):
            gain[i] = 1 / (1 - kappa[i] * x)
        C[d, d] = sigma2
        for i in range(d):
            cross = 0.0
            for j in range(d):
                E[i, j] = known[own, i, j] + multipliers[scaled, i, j] * Delta[i, j]
                C[i, j] = gain[i] * Psi[i, j] * gain[j] + E[i, j]
                cross -= E[i, j] * slopes[j]
            C[i, d] = C[d, i] = cross
            C[d, d] -= slopes[i] * cross

        for k in range(d + 1):  # Invert C in place, by Gauss-Jordan elimination.
            total += weight * math.log(C[k, k])
            pivot, C[k, k] = 1 / C[k, k], 1.0
            for j in range(d + 1):
                C[k, j] *= pivot
            for i in range(d + 1):
                if i != k:
                    factor, C[i, k] = C[i, k], 0.0
                    for j in range(d + 1):
                        C[i, j] -= factor * C[k, j]
        for i in range(d + 1):
            a[i] = 0.0
            for j in range(d + 1):
                a[i] += C[i, j] * residuals[node, j]
        for i in range(d + 1):
            total += a[i] * residuals[node, i]
            residuals[node, i] = -a[i]
            for j in range(d + 1):  # From here on, C holds the gradient in the covariance.
                C[i, j] = (a[i] * a[j] - weight * C[i, j]) / 2

        out[2 * d + 2, 0] += C[d, d]
        for i in range(d):
            for j in range(d):
                grad_Psi, in_cross = C[i, j] * gain[i] * gain[j], C[d, d] * slopes[j] - C[d, j]
                in_E = C[i, j] - C[i, d] * slopes[j] + slopes[i] * in_cross
                out[i, j] += grad_Psi
                out[d + i, j] += in_E * multipliers[scaled, i, j]
                out[2 * d, i] += 2 * grad_Psi * Psi[i, j] * gain[i] * x
                out[2 * d + 1, i] += 2 * E[i, j] * in_cross
    return -total / 2
