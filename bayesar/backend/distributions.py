"""The distributions of spatial outcomes, for bayesar's PyMC models and for a user's own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from bayesar.backend.spatial_outcome import Errors, Outcome, SpatialRegression, as_tensor, shape_of
from bayesar.errors import InputError, whole_number
from bayesar.estimation.problem import Compressed
from bayesar.linalg import Array
from bayesar.linalg.fill import require_memory
from bayesar.linalg.spectral import Eigen, Spectral, on_common_nodes, symmetric_part


class SARNormal(Outcome):
    """The PyMC distribution of a spatial outcome with normal errors, for a model of your own.

        y = rho W y + mu + u,    u = lam M u + e

    The errors e are independent. The log-density includes the log-determinants. As with PyMC's own
    distributions, `dist` makes one outside a model.

    Parameters
    ----------
    name : str
        The variable's name in the PyMC model.
    mu : tensor
        The mean before any spatial feedback: one number, or one for each unit.
    rho, lam : tensor
        Give `rho` for the lag model, `lam` for the error model, or both. The log-density is -inf
        where either is outside its stable interval.
    sigma : tensor
        The errors' standard deviation: one number, or one for each unit.
    W, M : weights or LogDet
        They are used as given: not standardised, and with the units in their own order. `M` is for
        the disturbances, and is `W` if it is left out.
    X, beta : array and tensor
        They add `X @ beta` to `mu`. With one `sigma` and no `mu`, the observed data are then
        compressed, so that the log-density costs the same for any number of units.
    **kwargs
        PyMC's keywords, such as `observed` and `dims`.
    Returns
    -------
    TensorVariable
        The random variable, which is a vector with a value for each unit.

    References
    ----------
    LeSage and Pace, *Introduction to Spatial Econometrics*.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.columbus()
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     rho, mu = pm.Uniform("rho", -1, 1), pm.Normal("mu", 20, 20)
    ...     y = bs.SARNormal("y", mu=mu, rho=rho, sigma=12, W=W, observed=data.CRIME)
    >>> model.observed_RVs
    [y]
    """

    def __new__(
        cls,
        name: str,
        mu: Any = 0.0,
        rho: Any = None,
        sigma: Any = 1.0,
        W: Any = None,
        lam: Any = None,
        M: Any = None,
        *,
        X: Any = None,
        beta: Any = None,
        **kwargs: Any,
    ) -> Any:
        regression = SpatialRegression.of("SARNormal", mu, rho, W, lam, M, X, beta)
        scale, n = regression.one_or_by_unit("sigma", sigma, kwargs), regression.n

        def logp(errors: Errors, sigma: Any) -> Any:
            if scale[1]:
                return pm.logp(pm.Normal.dist(0, sigma), errors.by_unit).sum(axis=-1)
            if (columns := errors.columns) is None:
                e = errors.by_unit
            else:  # A few rows have the same sum of squares as all the units.
                short = Compressed.of(columns, errors.M)
                e = errors.combine(short.plain, short.lagged)
            total = -pt.sum(e**2, axis=-1) / (2 * sigma**2) - n * pt.log(np.sqrt(2 * np.pi) * sigma)
            return check_parameters(total, sigma > 0, msg="sigma > 0")

        def draw(rng: np.random.Generator, sigma: Any) -> Any:
            return rng.normal(0, sigma, n)

        return regression.distribution(name, [scale], logp, draw, **kwargs)


class SARStudentT(Outcome):
    """The PyMC distribution of a spatial outcome with heavy-tailed errors.

        y = rho W y + mu + u,    u = lam M u + e

    The errors are independent, and e / sigma has Student's t distribution.

    Parameters
    ----------
    name, mu, rho, W, lam, M, X, beta
        They are as in `SARNormal`, but the data are never compressed.
    sigma : tensor
        The errors' scale, which is less than their standard deviation: one number, or one for each
        unit.
    nu : tensor
        The degrees of freedom: one number, or one for each unit.
    **kwargs
        PyMC's keywords, such as `observed` and `dims`.
    Returns
    -------
    TensorVariable
        The random variable, which is a vector with a value for each unit.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.columbus()
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     nu = pm.Gamma("nu", 2, 0.1)
    ...     y = bs.SARStudentT("y", mu=20, rho=0.4, sigma=12, W=W, nu=nu, observed=data.CRIME)
    >>> model.observed_RVs
    [y]
    """

    def __new__(
        cls,
        name: str,
        mu: Any = 0.0,
        rho: Any = None,
        sigma: Any = 1.0,
        W: Any = None,
        lam: Any = None,
        M: Any = None,
        *,
        nu: Any,
        X: Any = None,
        beta: Any = None,
        **kwargs: Any,
    ) -> Any:
        regression = SpatialRegression.of("SARStudentT", mu, rho, W, lam, M, X, beta)
        own = [regression.one_or_by_unit(*pair, kwargs) for pair in (("nu", nu), ("sigma", sigma))]

        def logp(errors: Errors, *values: Any) -> Any:
            nu, sigma = (
                v if ndim else v[..., None] for v, (_, ndim) in zip(values, own, strict=True)
            )
            return pm.logp(pm.StudentT.dist(nu, sigma=sigma), errors.by_unit).sum(axis=-1)

        def draw(rng: np.random.Generator, nu: Any, sigma: Any) -> Any:
            return sigma * rng.standard_t(nu, regression.n)

        return regression.distribution(name, own, logp, draw, **kwargs)


class SARgNormal(Outcome):
    """The PyMC distribution of a spatial outcome whose errors have the covariance of `SARg`.

        y = rho W y + mu + e
        cov(e) = theta[0] I + theta[1] A + theta[2] A^2 + ...,    A = (W + W') / 2

    The errors are normal. The log-density is -inf where their covariance is not positive definite.
    It uses the eigenvectors of A, so it serves up to a few thousand units.

    Parameters
    ----------
    name, mu, rho, W, X, beta
        They are as in `SARNormal`.
    theta : tensor
        The polynomial's coefficients.
    powers : list of int, optional
        The power that each coefficient multiplies. By default they are 0, 1, 2 and so on.
    **kwargs
        PyMC's keywords, such as `observed` and `dims`.
    Returns
    -------
    TensorVariable
        The random variable, which is a vector with a value for each unit.

    References
    ----------
    Fang, Lan, Pu and Zhang, *Spatial autoregressive models with generalized spatial
    disturbances*.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.columbus()
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     theta = pm.HalfNormal("theta", 100, shape=2)
    ...     y = bs.SARgNormal("y", 20, 0.4, theta, W, powers=[0, 2], observed=data.CRIME)
    >>> model.observed_RVs
    [y]
    """

    def __new__(
        cls,
        name: str,
        mu: Any = 0.0,
        rho: Any = 0.0,
        theta: Any = (1.0,),
        W: Any = None,
        powers: Sequence[int] | None = None,
        *,
        X: Any = None,
        beta: Any = None,
        **kwargs: Any,
    ) -> Any:
        regression = SpatialRegression.of("SARgNormal", mu, rho, W, X=X, beta=beta)
        shape, n = shape_of(theta := as_tensor(theta)), regression.n
        if not shape or shape[-1] is None or (powers is not None and len(powers) != shape[-1]):
            raise InputError(
                f"theta must have a coefficient for each power, but its shape is {shape}."
            )
        given = range(shape[-1]) if powers is None else powers
        powers = [whole_number("Each of powers", power, 0) for power in given]
        require_memory(24 * n**2, f"SARgNormal on {n:,} units", "bayesar.SARg needs far less.")
        assert regression.lag is not None
        spectral = Eigen(symmetric_part(regression.lag.network), np.zeros((n, 0)))
        return polynomial_outcome(name, regression, theta, powers, spectral, **kwargs)


def polynomial_outcome(
    name: str,
    regression: SpatialRegression,
    theta: Any,
    powers: Sequence[int],
    spectral: Spectral,
    **keywords: Any,
) -> Any:
    """Return `SARgNormal`, with its sums over the eigenvalues of A taken by any `Spectral`."""

    def logp(errors: Errors, theta: Any) -> Any:
        if (columns := errors.columns) is not None:
            same = np.array_equal(columns, spectral.Z)
            nodes, weights, rows = on_common_nodes(
                spectral if same else replace(spectral, Z=columns)
            )
            e = errors.combine(rows)
        else:
            (nodes, weights), e = spectral.rule, errors.by_unit @ eigenvectors(spectral)
        variances = theta @ nodes ** np.array(powers)[:, None]
        total = -pt.sum(weights * pt.log(2 * np.pi * variances) + e**2 / variances, axis=-1) / 2
        return pt.switch(pt.all(variances > 0, axis=-1), total, -np.inf)

    def draw(rng: np.random.Generator, theta: Array) -> Array:
        def root(x: Array) -> Array:
            if (variances := x[:, None] ** np.array(powers) @ theta).min() <= 0:
                raise InputError(
                    f"SARgNormal cannot be drawn at theta = {theta}, where the covariance is not "
                    "positive definite. Keep the prior to polynomials that are positive."
                )
            return np.sqrt(variances)[:, None]

        return spectral.apply(root, rng.normal(size=regression.n))[0]

    return regression.distribution(name, [(theta, 1)], logp, draw, **keywords)


def eigenvectors(spectral: Spectral) -> Array:
    """Return the eigenvectors of A, which a log-density needs if its data are not fixed numbers."""
    if not isinstance(spectral, Eigen):
        raise InputError(
            "At this size the log-density needs every observed variable to be a fixed array. To "
            "make one symbolic or unobserved, build the model with logdet='eigen'."
        )
    return spectral.pairs[1]
