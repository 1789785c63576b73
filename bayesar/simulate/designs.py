"""Simulate data sets, and return each with its true parameter values by label."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval
from scipy import sparse, stats

from bayesar.errors import InputError, random_generator, real_number, unknown, whole_number
from bayesar.inputs.weights.align import aligned_weights
from bayesar.inputs.weights.reading import read_weights, row_standardised
from bayesar.linalg import Array
from bayesar.linalg.network import Network
from bayesar.linalg.spectral import Lanczos, symmetric_part
from bayesar.simulate.outcomes import mixture_errors, outcome, polynomial_errors

Truth = dict[str, float]

_NORMAL, _SKEWED = stats.norm(), stats.chi2(3, -3 / 6**0.5, 6**-0.5)
_ERRORS: dict[str, Callable[[int, np.random.Generator], Array]] = {
    "normal": lambda n, rng: rng.normal(size=n),
    "mixture": mixture_errors,
    "skewed": lambda n, rng: _SKEWED.rvs(n, rng),
}
#: For each quantile setting: the shock's distribution, its effect on the slopes, and on rho.
_SETTINGS = [
    (_NORMAL, 0, 0),
    (_NORMAL, 0.1, 0),
    (_NORMAL, 0.1, 0.1),
    (_SKEWED, 0.1, 0),
    (_SKEWED, 0.1, 0.1),
]
_POSITIONS = np.array([[0.7, 0.2], [0.1, 0.6], [0.2, 0.2], [0.5, 0.5]])
_MOST_DENSE = 10_000


def _read(W: Any) -> tuple[sparse.csr_array, pd.Index]:
    """Return the weights matrix and the ids of its units."""
    weights = read_weights(W)
    units = pd.RangeIndex(weights.matrix.shape[0]) if weights.ids is None else weights.ids
    return _weights(weights, "W", units), units


def _weights(W: Any, name: str, units: pd.Index) -> sparse.csr_array:
    """Align and standardise the weights as a model would."""
    return aligned_weights(W, name, units, None, np.ones(len(units), bool), "auto", None)[0]


def _stable(name: str, value: Any, W: sparse.csr_array) -> float:
    low, high = Network.of(W).bounds
    if not low < real_number(name, value) < high:
        raise InputError(f"{name} must be inside ({low:.4g}, {high:.4g}), not {value!r}.")
    return float(value)


def _numbers(name: str, values: Any, sizes: Sequence[int] | None = None) -> Array:
    array = np.atleast_1d(values)
    if (
        array.ndim > 1
        or array.dtype.kind not in "iuf"
        or not (array.size and np.isfinite(array).all())
    ):
        raise InputError(f"{name} must be a list of finite numbers, not {values!r}.")
    if sizes and len(array) not in sizes:
        raise InputError(f"{name} must have {sizes[-1]:,} numbers, not {len(array):,}.")
    return array.astype(float)


def data(
    W: Any,
    rho: float = 0.0,
    lam: float = 0.0,
    beta: Sequence[float] = (2.0, 1.0),
    *,
    gamma: Sequence[float] | None = None,
    M: Any = None,
    sigma: float = 1.0,
    theta: Sequence[float] | None = None,
    errors: Any = "normal",
    error_sd: Any = None,
    x_rho: float = 0.0,
    seed: Any = None,
) -> tuple[pd.DataFrame, Truth]:
    """Simulate a data set from a spatial model with known parameters.

        y = rho W y + X beta + W X gamma + u,    u = lam M u + e

    Parameters
    ----------
    W : weights
        A matrix, a graph or a file. 0/1 links are row-standardised, as in a model.
    rho, lam : float
        The spatial parameters of the outcome and of the disturbances. Each must be inside its
        stable interval.
    beta : list of float
        The intercept, and then a slope for each covariate. The covariates are standard normal.
    gamma : list of float, optional
        A coefficient for the spatial lag of each covariate.
    M : weights, optional
        The disturbances' weights. By default they are W.
    sigma : float
        The errors' standard deviation.
    theta : list of float, optional
        In place of `sigma`, the coefficients of the polynomial error covariance of `SARg`.
    errors : str or array
        The distribution of e / sigma: "normal", a heavy-tailed "mixture" of two normals, or
        "skewed", from a chi-squared. All have mean 0 and variance 1. An array gives the values
        themselves, with one for each unit.
    error_sd : float or array, optional
        The standard deviation of measurement error to add to x1: one number, or one for each unit.
        The table then also has `x1_true` and `x1_sd`.
    x_rho : float
        The covariates' own spatial autoregressive parameter.
    seed : int or numpy.random.Generator, optional
        The seed of the random numbers. The same whole number gives the same result.

    Returns
    -------
    data : DataFrame
        The columns y, x1, x2 and so on, indexed by the ids of W.
    truth : dict
        The parameters' true values, by label.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, truth = bs.simulate.data(bs.simulate.lattice(10), rho=0.4, seed=1)
    >>> list(data.columns)
    ['y', 'x1']
    >>> truth
    {'rho': 0.4, 'lam': 0.0, 'beta[Intercept]': 2.0, 'beta[x1]': 1.0, 'sigma2': 1.0}
    """
    rng, (W, units), b = random_generator(seed), _read(W), _numbers("beta", beta)
    n = len(units)
    M = W if M is None else _weights(M, "M", units)
    truth = {"rho": _stable("rho", rho, W), "lam": _stable("lam", lam, M), "beta[Intercept]": b[0]}
    names, X = [f"x{k}" for k in range(1, len(b))], rng.normal(size=(len(b) - 1, n)).T
    if _stable("x_rho", x_rho, W):
        X = outcome(W, X, 0 * X, x_rho)
        X /= X.std(axis=0)
    mean = b[0] + X @ b[1:]
    truth |= {f"beta[{name}]": value for name, value in zip(names, b[1:], strict=True)}
    if gamma is not None:
        g = _numbers("gamma", gamma, [len(names)])
        mean = mean + W @ (X @ g)
        truth |= {f"gamma[{name}]": value for name, value in zip(names, g, strict=True)}
    e, sizes = _errors(W, errors, sigma, theta, rng)
    frame = pd.DataFrame(X, units, names)
    frame.insert(0, "y", outcome(W, mean, e, rho, lam, M))
    if error_sd is not None:
        sd = np.broadcast_to(_numbers("error_sd", error_sd, [1, n]), n)
        if not names or sd.min() < 0:
            raise InputError("error_sd cannot be negative, and needs a covariate to apply to.")
        frame = frame.assign(x1=frame.x1 + sd * rng.normal(size=n), x1_true=frame.x1, x1_sd=sd)
    return frame, {label: float(value) for label, value in (truth | sizes).items()}


def _errors(
    W: sparse.csr_array, kind: Any, sigma: float, theta: Any, rng: np.random.Generator
) -> tuple[Array, Truth]:
    if (named := isinstance(kind, str)) and kind not in _ERRORS:
        raise unknown("kind of errors", kind, _ERRORS)
    z = _ERRORS[kind](W.shape[0], rng) if named else _numbers("errors", kind, [W.shape[0]])
    if not real_number("sigma", sigma) > 0 or (theta is not None and sigma != 1):
        raise InputError("sigma must be positive, and theta takes its place: give only one.")
    if theta is None:
        return sigma * z, {"sigma2": sigma**2} if named else {}
    theta, interval = _numbers("theta", theta), Lanczos(symmetric_part(Network.of(W)), z).interval
    if polyval(np.linspace(*interval, 2000), theta).min() <= 0:
        raise InputError(
            "theta must give a polynomial that is positive from {:.3g} to {:.3g}, where the "
            "eigenvalues lie. Raise theta[0].".format(*interval)
        )
    return polynomial_errors(W, theta, z), {f"theta[{k}]": value for k, value in enumerate(theta)}


def quantile_data(
    W: Any, setting: int = 1, tau: float = 0.5, seed: Any = None
) -> tuple[pd.DataFrame, Truth]:
    """Simulate data for `QuantileSAR`, in one of Luan's five settings (equation 3.17).

    Each unit's parameters depend on its own random shock, so they differ between quantiles.

    Parameters
    ----------
    W : weights
        0/1 links, or weights whose rows sum to at most one.
    setting : int
        From 1 to 5. The shock moves only the intercept in setting 1, the slopes too in 2 and 4, and
        rho as well in 3 and 5. It is normal in the first three, and skewed in 4 and 5.
    tau : float
        The quantile at which to give the true values. It does not change the data.
    seed : int or numpy.random.Generator, optional
        The seed of the random numbers. The same whole number gives the same result.

    Returns
    -------
    data : DataFrame
        The columns y, x1 and x2.
    truth : dict
        The parameters' true values at `tau`, by label.

    References
    ----------
    Luan, *Parameter estimation and inference of spatial autoregressive model by stochastic
    gradient descent*.
    """
    distribution, slopes, lag = _SETTINGS[whole_number("setting", setting, 1, 5) - 1]
    rng, (W, units) = random_generator(seed), _read(W)
    if abs(W).sum(axis=1).max() > 1.02:
        raise InputError("These settings need 0/1 links, or rows that sum to at most one.")

    def parameters(shock: Any) -> dict[str, Any]:
        return {
            "rho": 0.3 + lag * shock,
            "beta[Intercept]": 0.5 + shock,
            "beta[x1]": 0.5 + slopes * shock,
            "beta[x2]": -0.5 + slopes * shock,
        }

    X = rng.uniform(-1, 1, (2, W.shape[0]))
    rho, *beta = parameters(distribution.rvs(W.shape[0], rng)).values()
    y = without_lag = beta[0] + beta[1] * X[0] + beta[2] * X[1]
    for _ in range(40):
        y = without_lag + rho * (W @ y)
    truth = parameters(float(distribution.ppf(real_number("tau", tau, 1e-9, 1 - 1e-9))))
    return pd.DataFrame({"y": y, "x1": X[0], "x2": X[1]}, units), truth


def _undirected(probabilities: Array, rng: np.random.Generator) -> sparse.csr_array:
    upper = np.triu(rng.random(probabilities.shape) < probabilities, 1)
    return sparse.csr_array(1.0 * (upper | upper.T))


def noisy_data(
    n: int, cov: Any = ((0.5, 0.4), (0.4, 0.5)), seed: Any = None
) -> tuple[pd.DataFrame, sparse.csr_array, Truth]:
    """Simulate data with measurement error for `SARME`, as in Paul and Nath's sections 5.1 and 5.3.

    The formula is `y ~ 0 + u1 + u2 + z1 + z2`, in which u1 and u2 are measured with error. rho is
    0.4, and every slope is 1.

    Parameters
    ----------
    n : int
        The number of units, from 8 to 10,000. The network is dense.
    cov : array
        The 2 x 2 covariance of the measurement errors.
    seed : int or numpy.random.Generator, optional
        The seed of the random numbers. The same whole number gives the same result.

    Returns
    -------
    data : DataFrame
        The formula's columns, and four more measurements of u1 and u2, in u1_1 to u2_4.
    W : scipy.sparse.csr_array
        The 0/1 links, from a stochastic block model with four blocks.
    truth : dict
        The true values of rho and the slopes, by label.

    References
    ----------
    Paul and Nath, *Spatial autoregressive model with measurement error in covariates*.
    """
    rng, block = random_generator(seed), np.arange(whole_number("n", n, 8, _MOST_DENSE)) % 4
    cov = _numbers("cov", np.ravel(cov), [4]).reshape(2, 2)
    if cov[0, 1] != cov[1, 0] or np.linalg.eigvalsh(cov)[0] < 0:
        raise InputError("cov must be a 2 x 2 covariance: symmetric, with no negative eigenvalue.")
    links = _undirected(np.where(block == block[:, None], 0.8, 0.4), rng)
    true = rng.multivariate_normal(np.zeros(4), 0.4 * np.eye(4) + 0.8, n)
    frame = pd.DataFrame(true, columns=["u1", "u2", "z1", "z2"])
    truth = {"rho": 0.4} | {f"beta[{name}]": 1.0 for name in frame}
    frame["y"] = outcome(row_standardised(links), true.sum(axis=1), rng.normal(size=n), 0.4)
    for suffix in ("", "_1", "_2", "_3", "_4"):
        frame[[f"u1{suffix}", f"u2{suffix}"]] = true[:, :2] + rng.multivariate_normal(
            [0, 0], cov, n
        )
    return frame, links, truth


def homophily_data(n: int, seed: Any = None) -> tuple[pd.DataFrame, sparse.csr_array, Truth]:
    """Simulate a network with homophily and its outcomes, as in Paul and Nath's section 5.2.

    The formula is `y ~ 0 + z1 + z2`, and latent positions in two dimensions drive both the links
    and y. The paper does not say how z depends on them. Here each z is one coordinate of the
    position plus a standard normal variable.

    Parameters
    ----------
    n : int
        The number of units, from 8 to 10,000. The network is dense.
    seed : int or numpy.random.Generator, optional
        The seed of the random numbers. The same whole number gives the same result.

    Returns
    -------
    data : DataFrame
        The columns y, z1 and z2.
    W : scipy.sparse.csr_array
        The 0/1 links.
    truth : dict
        The true values of rho and the two slopes, by label.

    References
    ----------
    Paul and Nath, *Spatial autoregressive model with measurement error in covariates*.
    """
    rng, U = random_generator(seed), _POSITIONS[np.arange(whole_number("n", n, 8, _MOST_DENSE)) % 4]
    links, Z = _undirected(U @ U.T, rng), U + rng.normal(size=(n, 2))
    y = outcome(row_standardised(links), U @ [1, 2] + Z @ [0.2, -0.3], rng.normal(0, 0.8, n), 0.4)
    truth = {"rho": 0.4, "beta[z1]": 0.2, "beta[z2]": -0.3}
    return pd.DataFrame({"y": y, "z1": Z[:, 0], "z2": Z[:, 1]}), links, truth
