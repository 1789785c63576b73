"""Compute the covariance of SARg's QMLE (Fang, Lan, Pu and Zhang, Theorem 1).

With z = p(A)^-1/2 e, G = W (I - rho W)^-1 and the basis polynomials phi_k, the scores are, less
their means,

    rho:   z' p^-1/2 G p^1/2 z + (p^-1/2 G X beta)'z
    beta:  (p^-1/2 X)'z
    c_k:   z' (phi_k / 2p) z

The information is their covariance for normal z, and the sandwich adds z's skewness and kurtosis.
"""

import numpy as np
from scipy import linalg, stats

from bayesar.estimation.problem import Point
from bayesar.estimation.sandwich import Errors
from bayesar.linalg import Array
from bayesar.linalg.probes import Traces, covariance_from_traces
from bayesar.linalg.solve import Resolvent
from bayesar.variants.sarg.concentrated import PolynomialProblem


def whitened(problem: PolynomialProblem, c: Array, V: Array) -> Array:
    """Return p(A)^-1/2 V, using the symmetric square root."""
    return problem.spectral.apply(lambda x: (problem.basis.at(x) @ c)[:, None] ** -0.5, V)[0]


def _kurtosis_margin(z: Array) -> float:
    """Return the standard error of the variance of z^2, which is the excess kurtosis plus 2.

    A sample with too few large errors understates both theta and the kurtosis, so its interval is
    too short just when it is too low. Adding this margin offsets that, and it vanishes as n grows.
    """
    return float(np.std((stats.zscore(z) ** 2 - 1) ** 2) / np.sqrt(len(z)))


def polynomial_covariance(
    problem: PolynomialProblem, point: Point, c: Array, errors: Errors, seed: int
) -> tuple[Array, float]:
    lag, spectral, basis = problem.lag, problem.spectral, problem.basis
    network, m = lag.engines["rho"].network, len(c)
    resolvent = Resolvent(network, point.rho)
    mean_lag = network.W @ resolvent.solve(lag.X @ point.beta)
    white = whitened(problem, c, np.column_stack([lag.errors(point), mean_lag, lag.X]))
    z, (Q, U) = white[:, 0], np.linalg.qr(white[:, 2:])
    shared = Q.T @ white[:, 1]  # Project X out, as in `gaussian.qmle.likelihood_covariance`.
    vectors = np.column_stack([white[:, 1] - Q @ shared, Q])
    skewness, kurtosis = (stats.skew(z), stats.kurtosis(z)) if errors == "iid" else (0.0, 0.0)
    if errors == "iid" and m > 1:  # Degree 0 is SAR, and keeps its standard errors.
        kurtosis += _kurtosis_margin(z)

    # Transform the scores for c so that their information is the identity.
    nodes, weights = spectral.rule
    ratios = basis.at(nodes) / (basis.at(nodes) @ c)[:, None]
    whitening = np.linalg.inv(np.linalg.cholesky((ratios.T * weights) @ ratios / 2)).T

    def functions(x: Array) -> Array:
        p = (basis.at(x) @ c)[:, None]
        return np.hstack([p**0.5, p**-0.5, basis.at(x) @ whitening / (2 * p)])

    def images(Z: Array) -> list[Array]:
        root, inverse_root, *rest = spectral.apply(functions, Z, 1e-5)
        forward = network.W @ resolvent.solve(root, tolerance=1e-6)
        backward = network.transpose @ resolvent.solve(inverse_root, True, tolerance=1e-6)
        (first,) = spectral.apply(lambda x: functions(x)[:, 1:2], forward, 1e-5)
        (second,) = spectral.apply(lambda x: functions(x)[:, :1], backward, 1e-5)
        return [(first + second) / 2, *rest]

    # These select the quadratic form and the linear form in each score.
    quadratic, linear = np.eye(1 + lag.p + m), np.eye(1 + lag.p + m, 1 + lag.p)
    quadratic = np.delete(quadratic, np.s_[1 : 1 + lag.p], axis=1)
    units = linalg.block_diag(1.0, np.linalg.inv(U), basis.to_theta @ whitening)
    units[1 : 1 + lag.p, 0] = -np.linalg.solve(U, shared)

    def combine(traces: Traces) -> Array:
        # Quadrature gives c's block far more accurately than probes do. So use the probes only to
        # split rho's matrix into its regression on the other matrices and a remainder.
        products = 2 * traces.products
        slopes = np.linalg.lstsq(products[1:, 1:], products[1:, 0])[0]
        remainder = products[0, 0] - products[0, 1:] @ slopes
        products = np.block([[remainder + slopes @ slopes, slopes], [slopes[:, None], np.eye(m)]])
        information = quadratic @ products @ quadratic.T + linear @ (vectors.T @ vectors) @ linear.T
        cross = skewness * quadratic @ traces.crossed @ linear.T
        excess = kurtosis * quadratic @ traces.diagonals @ quadratic.T + cross + cross.T
        influence = units @ np.linalg.inv(information)
        return influence @ (information + excess) @ influence.T

    return covariance_from_traces(images, vectors, combine, seed, target=0.004)
