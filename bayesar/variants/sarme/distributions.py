"""The PyMC distributions that `model` is written with. The notation is that of `exposure`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from pytensor.graph.basic import Constant

from bayesar.backend.custom import custom_distribution
from bayesar.backend.distributions import eigenvectors
from bayesar.backend.logdet import LogDet
from bayesar.backend.spatial_outcome import spatial_lag
from bayesar.linalg import Array
from bayesar.linalg.solve import Resolvent
from bayesar.linalg.spectral import Spectral
from bayesar.sampling.density import LOG_2PI
from bayesar.variants.sarme.exposure import Exposure
from bayesar.variants.sarme.measurement import Sample
from bayesar.variants.sarme.prior import Correlations
from bayesar.variants.sarme.true_covariates import TrueCovariates, given_measurements_only, times


def covariance(sds: Any, above: Any, d: int) -> Any:
    """Return the covariance with these SDs and correlations. Either may be None."""
    matrix = pt.as_tensor(np.eye(d))
    if above is not None:
        matrix = (upper := _above_diagonal(above, d)) + upper.T + matrix
    return matrix if sds is None else sds * matrix * sds[:, None]


def _above_diagonal(values: Any, d: int) -> Any:
    return (values @ np.eye(d * d)[np.triu(np.ones((d, d), bool), 1).ravel()]).reshape((d, d))


def correlations(name: str, exposure: Exposure) -> Any:
    """Declare the entries above the diagonal of an LKJ(2) matrix, if the model has them."""
    block = Correlations(exposure.parts[name], exposure.measurement.d)
    if not block.labels:
        return None
    return custom_distribution(
        name,
        "LKJ",
        [(pt.zeros(len(block.labels)), 1)],
        (len(block.labels),),
        logp=lambda x, _: pt.log(pt.linalg.det(covariance(None, x, block.d))) - block.log_mass()[0],
        draw=lambda rng, _: block.draw(1, rng)[0],
        support_point=lambda zeros: zeros,
        dims=f"{name}_term",
        default_transform=_UnitTriangle(block),
    )


class _UnitTriangle(Transform):
    """`transforms.ToCorrelations`, for PyMC."""

    name, ndim_supp = "triangle", 1

    def __init__(self, block: Correlations) -> None:
        self.d, self.above = block.d, block.above

    def _rows(self, x: Any) -> tuple[Any, Any]:
        triangle = _above_diagonal(x, self.d).T + np.eye(self.d)
        return triangle, pt.sqrt(pt.sum(triangle**2, axis=1, keepdims=True))

    def backward(self, x: Any, *_: Any) -> Any:
        triangle, lengths = self._rows(x)
        return (triangle @ triangle.T / lengths / lengths.T)[self.above]

    def forward(self, value: Any, *_: Any) -> Any:
        factor = pt.linalg.cholesky(covariance(None, value, self.d))
        return (factor.T / pt.diag(factor))[self.above]

    def log_jac_det(self, x: Any, *_: Any) -> Any:
        return -(self.d + 1) * pt.sum(pt.log(self._rows(x)[1]))


def error_scatter(name: str, Delta: Any, sample: Sample) -> Any:
    """Observe the sums of products of a sample of errors. They are Wishart, up to a constant."""
    scatter, freedom = sample.scatter.sum(axis=0), sample.freedom.sum(axis=0)

    def logp(value: Any, Delta: Any) -> Any:
        logs = 2 * pt.log(pt.diag(pt.linalg.cholesky(Delta))) + LOG_2PI
        return -(pt.sum(pt.linalg.inv(Delta) * value) + pt.sum(freedom * logs)) / 2

    def draw(rng: np.random.Generator, Delta: Array) -> Array:
        if not sample.paired:
            return Delta * rng.chisquare(freedom)
        errors = rng.normal(size=(round(freedom[0]), len(Delta))) @ np.linalg.cholesky(Delta).T
        return errors.T @ errors

    return custom_distribution(
        name,
        "Scatter",
        [(Delta, 2)],
        scatter.shape,
        logp=logp,
        draw=draw,
        support_point=lambda Delta: Delta * freedom,
        observed=scatter,
    )


def spatial_covariates(
    name: str, mu: Any, kappa: Any, Psi: Any, logdets: Sequence[LogDet], **keywords: Any
) -> Any:
    """Declare mu + H, with a column for each covariate. `logdets` are for the kappas."""
    A, d = logdets[0].network, len(logdets)

    def logp(value: Any, mu: Any, kappa: Any, Psi: Any) -> Any:
        H = (value - mu).T
        innovations = H - kappa[:, None] * spatial_lag(A.W, H)
        squares = pt.sum(innovations * (pt.linalg.inv(Psi) @ innovations))
        jacobian = sum(logdet(kappa[k]) for k, logdet in enumerate(logdets))
        return jacobian - (squares + A.n * (pt.log(pt.linalg.det(Psi)) + d * LOG_2PI)) / 2

    def draw(rng: np.random.Generator, mu: Array, kappa: Array, Psi: Array) -> Array:
        innovations = np.linalg.cholesky(Psi) @ rng.normal(size=(d, A.n))
        pairs = zip(kappa, innovations, strict=True)
        return mu + np.column_stack([Resolvent(A, float(k)).solve(v) for k, v in pairs])

    return custom_distribution(
        name,
        "SpatialCovariates",
        [(mu, 2), (kappa, 1), (Psi, 2)],
        (A.n, d),
        logp=logp,
        draw=draw,
        support_point=lambda mu, *_: mu,
        **keywords,
    )


@dataclass(frozen=True)
class Integrated:
    """The measured covariates, and the outcome given them, with the true ones integrated out.

    In each method, `v` has the model's variables by name.
    """

    exposure: Exposure
    spectral: Spectral | None
    logdet: LogDet

    def measured(self, name: str, v: Mapping[str, Any], **keywords: Any) -> Any:
        exposure = self.exposure

        def logp(value: Any, v: Mapping[str, Any]) -> Any:
            return sum(self._conditional_logps(v, value))

        def draw(rng: np.random.Generator, v: Mapping[str, Array]) -> Array:
            state = TrueCovariates(exposure, self._one_draw(v) | {"rho": np.zeros(1)})
            innovations, w = rng.normal(size=(2, *exposure.proxied.shape, 1))
            H = times(state.root("tau", "tau_corr"), innovations)[..., 0]
            for k, kappa in enumerate(v.get("kappa", ())):
                H[:, k] = Resolvent(exposure.A, float(kappa)).solve(H[:, k])
            shift = exposure.proxied * (v.get("shift", 0) - exposure.removed_shift)
            mean = exposure.Z @ v["alpha"].reshape(H.shape[1], -1).T + shift
            return mean + H + times(state.roots, w)[..., 0]

        return _declare(name, "Measured", v, exposure.measurement.observed, logp, draw, keywords)

    def outcome(self, name: str, v: Mapping[str, Any], **keywords: Any) -> Any:
        exposure, lag = self.exposure, self.exposure.lag

        def logp(value: Any, v: Mapping[str, Any]) -> Any:
            return self.logdet(v["rho"]) + self._conditional_logps(v, v["measured"], value)[-1]

        def draw(rng: np.random.Generator, v: Mapping[str, Array]) -> Array:
            X = lag.X.copy()
            X[:, exposure.latent] = v["measured"]
            given = replace(exposure, lag=replace(lag, X=X))
            values = self._one_draw(v) | dict(zip(exposure.labels, v["beta"][:, None], strict=True))
            state = given_measurements_only(given, values | {"rho": np.zeros(1)})
            true = np.add(*state.true_values(rng))[..., 0]
            mu = X @ v["beta"] + (true - v["measured"]) @ v["beta"][exposure.latent]
            errors = v["sigma"] * rng.normal(size=lag.n)
            return Resolvent(self.logdet.network, float(v["rho"])).solve(mu + errors)

        return _declare(name, "SARGivenMeasured", v, lag.y, logp, draw, keywords)

    def _one_draw(self, v: Mapping[str, Array]) -> dict[str, Array]:
        parts = self.exposure.parts
        return {
            k: x
            for name in parts
            if name in v
            for k, x in zip(parts[name], v[name][:, None], strict=True)
        }

    def _conditional_logps(self, v: Mapping[str, Any], measured: Any, y: Any = None) -> list[Any]:
        """Return the log-density of each column of h given those before it, and then that of r."""
        exposure, measurement, d = (
            self.exposure,
            self.exposure.measurement,
            self.exposure.measurement.d,
        )
        others = [j for j in range(exposure.lag.p) if j not in exposure.latent]
        blocks = [measured, exposure.Z, exposure.proxied]
        if y is not None:
            W = self.logdet.network.W
            Wy = W @ y.data if isinstance(y, Constant) else spatial_lag(W, y)
            y = y.data if isinstance(y, Constant) else y
            blocks += [exposure.lag.X[:, others], Wy[:, None], y[:, None]]
        nodes, weights, (seen, Z, proxied, *outcome) = self._by_node(blocks)

        # From here on the nodes run along the last axis.
        seen = seen - proxied * (v.get("shift", np.zeros(d)) - exposure.removed_shift)[:, None]
        h = seen - v["alpha"].reshape((d, -1)) @ Z
        gain = 1 / (1 - v.get("kappa", np.zeros(d))[:, None] * nodes)
        Psi = covariance(v["tau"], v.get("tau_corr"), d)[..., None]
        Delta = covariance(v.get("error_sd"), v.get("error_corr"), d)[..., None]
        errors = measurement.known.T + measurement.multipliers.T * Delta
        residuals = [h[i] for i in range(d)]
        C = [[gain[i] * Psi[i, j] * gain[j] + errors[i, j] for j in range(d)] for i in range(d)]
        if outcome:
            (X, Wy, y), slopes = outcome, v["beta"][exposure.latent]
            residuals.append(y[0] - v["rho"] * Wy[0] - v["beta"][others] @ X - slopes @ seen)
            cross = -pt.sum(errors * slopes[:, None], axis=1)
            variance = v["sigma"] ** 2 - pt.sum(cross * slopes[:, None], axis=0)
            C.append([*(cross[j] for j in range(d)), variance])

        logps = []
        for k, row in enumerate(C):  # This uses only the lower triangle of C.
            terms = weights * (pt.log(row[k]) + LOG_2PI) + residuals[k] ** 2 / row[k]
            logps.append(-pt.sum(terms) / 2)
            for i in range(k + 1, len(C)):
                slope = C[i][k] / row[k]
                residuals[i] -= slope * residuals[k]
                for j in range(k + 1, i + 1):
                    C[i][j] -= slope * C[j][k]
        return logps

    def _by_node(self, blocks: list[Any]) -> tuple[Array, Array, list[Any]]:
        """Return nodes, weights, and the rows that stand for each block of columns, transposed."""
        blocks = [block.data if isinstance(block, Constant) else block for block in blocks]
        if all(isinstance(block, np.ndarray) for block in blocks):
            nodes, weights, rows = self.exposure.by_node(self.spectral, np.hstack(blocks))
            ends = np.cumsum([block.shape[1] for block in blocks[:-1]])
            return nodes, weights, np.split(rows.T, ends)
        if self.spectral is None:
            return np.zeros(n := self.exposure.lag.n), np.ones(n), [block.T for block in blocks]
        return *self.spectral.rule, [block.T @ eigenvectors(self.spectral) for block in blocks]


def _declare(
    name: str,
    class_name: str,
    v: Mapping[str, Any],
    observed: Array,
    logp: Callable[..., Any],
    draw: Callable[..., Array],
    keywords: Mapping[str, Any],
) -> Any:
    """Declare an observed variable whose `logp` and `draw` take their parameters as a dict."""
    names = list(v)
    return custom_distribution(
        name,
        class_name,
        [(variable, variable.ndim) for variable in v.values()],
        observed.shape,
        logp=lambda value, *values: logp(value, dict(zip(names, values, strict=True))),
        draw=lambda rng, *values: draw(rng, dict(zip(names, values, strict=True))),
        support_point=lambda *_: pt.as_tensor(observed),
        observed=observed,
        **keywords,
    )
