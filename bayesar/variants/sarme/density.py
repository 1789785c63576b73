"""SARME's log-likelihood, less the log-determinants. The notation is that of `exposure`.

It is the density of the outcome, the measured covariates and any sample of their errors, together.
The true covariates are integrated out where (h, r) falls into small independent normal vectors:
along the eigenvectors of A if all units have one error covariance, and by unit if the exposure is
not spatial. Otherwise they are sampled, or integrated out as `factorised` and `interpolated` do.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesar.draws import Draws
from bayesar.linalg import Array
from bayesar.linalg.logdet import LogDetEngine
from bayesar.linalg.spectral import Integrand
from bayesar.sampling.density import LOG_2PI, Likelihood, SpectralLikelihood
from bayesar.variants.sarme.exposure import Exposure
from bayesar.variants.sarme.prior import Correlations
from bayesar.variants.sarme.true_covariates import TrueCovariates


class Covariance:
    """Psi or Delta, as a function of the SDs and the correlations in the vector of parameters."""

    def __init__(self, exposure: Exposure, sds: str, correlations: str) -> None:
        self.sds, self.correlations = exposure.positions[sds], exposure.positions[correlations]
        self.block = Correlations(exposure.parts[correlations], exposure.measurement.d)
        self.identity, self.is_known = np.eye(exposure.measurement.d), not exposure.parts[sds]

    def _correlation(self, parameters: Array) -> Array:
        correlated = bool(self.block.labels)
        return self.block.matrix(parameters[self.correlations]) if correlated else self.identity

    def __call__(self, parameters: Array) -> Array:
        if self.is_known:  # It is then multiplied by zero.
            return self.identity
        return (sds := parameters[self.sds]) * sds[:, None] * self._correlation(parameters)

    def pull_back(self, parameters: Array, in_matrix: Array, gradient: Array) -> None:
        """Add to the gradient in the parameters, given a symmetric one in the matrix."""
        if not self.is_known:
            sds = parameters[self.sds]
            gradient[self.sds] += (in_matrix * self._correlation(parameters)).dot(2 * sds)
            if self.block.labels:
                gradient[self.correlations] += (
                    2 * (in_matrix * sds * sds[:, None])[self.block.above]
                )


class SharedTerms:
    """What both likelihoods compute from the parameters, and the error sample's density."""

    def __init__(self, exposure: Exposure) -> None:
        self.exposure, self.latent, at = exposure, np.array(exposure.latent), exposure.positions
        self.Psi = Covariance(exposure, "tau", "tau_corr")
        self.Delta = Covariance(exposure, "error_sd", "error_corr")
        self.sigma, self.kappa, self.shift = exposure.lag.p + 1, at["kappa"], at["shift"]
        self.means = np.r_[: self.sigma, at["shift"], at["alpha"]]
        self.removed_shift, self.sample = exposure.removed_shift, exposure.measurement.sample
        if sample := self.sample:
            self.scatter, self.count = sample.scatter.sum(axis=0), 0
            self.freedom = sample.freedom.sum(axis=0) + (sample.shifts is not None)
            self.count = 0 if sample.shifts is None else len(sample.shifts)

    def error_sample(self, parameters: Array, Delta: Array) -> tuple[float, Array, Array]:
        """Return the log-density of the replicates' or the validation sample's errors.

        Its gradients in Delta and in the shift come with it.
        """
        scatter, inverse = self.scatter, np.linalg.inv(Delta)
        gap = parameters[self.shift] - self.removed_shift if self.count else self.removed_shift
        scatter = scatter + self.count * gap * gap[:, None]
        logs = 2 * np.log(np.linalg.cholesky(Delta).diagonal()) + LOG_2PI
        grad_Delta = (inverse.dot(scatter).dot(inverse) - self.freedom * inverse) / 2
        value = -(np.vdot(inverse, scatter) + self.freedom.dot(logs)) / 2
        return float(value), grad_Delta, -self.count * inverse.dot(gap)

    def finish(
        self, parameters: Array, Delta: Array, in_weights: Array, grad_Psi: Array, grad_Delta: Array
    ) -> tuple[float, Array]:
        """Return the error sample's log-density, and the gradient of all these terms."""
        value, gradient = 0.0, np.zeros(len(parameters))
        gradient[self.means] = self.exposure.linear_weights[0].dot(in_weights.ravel())
        if self.sample:
            value, more, in_shift = self.error_sample(parameters, Delta)
            grad_Delta = grad_Delta + more
            if self.count:
                in_products = in_weights[-1, -len(self.latent) :]
                gradient[self.shift] += in_shift + in_products * parameters[self.latent]
                gradient[self.latent] += in_products * (parameters[self.shift] - self.removed_shift)
        self.Psi.pull_back(parameters, grad_Psi, gradient)
        self.Delta.pull_back(parameters, grad_Delta, gradient)
        return value, gradient


@dataclass(frozen=True)
class IntegratedLikelihood(SpectralLikelihood):
    """The likelihood with the true covariates integrated out.

    For a spatial exposure with errors by unit it is an approximation, which gives every unit the
    mean error covariance.
    """

    engines: Mapping[str, LogDetEngine]
    exposure: Exposure

    @cached_property
    def _fixed(self) -> tuple:
        from bayesar.variants.sarme.kernel import normal_terms

        exposure, measurement = self.exposure, self.exposure.measurement
        nodes, weights, rows = exposure.by_node(self.spectral, exposure.data)
        errors = [measurement.known, measurement.multipliers]
        errors = [part.mean(axis=0)[None] for part in errors] if self.spectral else errors
        arrays = [np.array(part, float, order="C") for part in (nodes, weights, *errors)]
        constant = -exposure.lag.n * (measurement.d + 1) * LOG_2PI / 2
        return normal_terms, np.ascontiguousarray(rows), arrays, SharedTerms(exposure), constant

    def _sum_over_nodes(self, parameters: Array, residuals: Array) -> tuple[float, Array, Array]:
        """Call `kernel.normal_terms`. Return the log-density of (h, r), its `out`, and Delta."""
        normal_terms, _, arrays, terms, constant = self._fixed
        d, sigma, slopes = len(terms.latent), parameters[terms.sigma], parameters[terms.latent]
        kappa = tuple(parameters[terms.kappa].tolist()) or (0.0,) * d
        Psi, Delta, out = terms.Psi(parameters), terms.Delta(parameters), np.zeros((2 * d + 3, d))
        value = normal_terms(residuals, *arrays, kappa, Psi, Delta, slopes, sigma * sigma, out)
        return value + constant, out, Delta

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        _, rows, _, terms, _ = self._fixed
        d, sigma = len(terms.latent), parameters[terms.sigma]
        residuals = rows.dot(self.exposure.weights(parameters[terms.means]).T)
        value, out, Delta = self._sum_over_nodes(parameters, residuals)
        more, gradient = terms.finish(parameters, Delta, residuals.T.dot(rows), out[:d], out[d:-3])
        gradient[terms.latent] += out[-2]
        gradient[terms.sigma] = 2 * sigma * out[-1, 0]
        if self.exposure.spatial:
            gradient[terms.kappa] = out[-3]
        return value + more, gradient

    def quadratic(self, parameters: Array, weights: Array) -> tuple[float, Array]:
        """Return what `factorised.Factoriser.quadratic` does, with `exposure_logdet` included."""
        residuals = self._fixed[1] @ weights.mT
        gradients = np.concatenate([np.zeros_like(residuals[:1]), residuals])
        values = [self._sum_over_nodes(parameters, own)[0] for own in gradients]
        return values[0], -np.tensordot(residuals, gradients[1:], ((1, 2), (1, 2)))

    def exposure_logdet(self, parameters: Array) -> tuple[float, Array]:
        """Return the part of the value that stands for log|I - kappa A|, and its slopes."""
        _, _, (nodes, weights, *_), terms, _ = self._fixed
        eigenvalues = 1 - parameters[terms.kappa, None] * nodes
        return sum(np.log(eigenvalues).dot(weights).tolist()), (nodes / -eigenvalues).dot(weights)

    def integrand(self, draws: Draws) -> Integrand:
        return TrueCovariates(self.exposure, draws).integrand()


@dataclass(frozen=True)
class SampledLikelihood(Likelihood):
    """Its vector has the parameters, and then the w of `true_covariates` by covariate and unit."""

    engines: Mapping[str, LogDetEngine]
    exposure: Exposure

    @cached_property
    def _fixed(self) -> tuple:
        exposure, n = self.exposure, self.exposure.lag.n
        known = np.ascontiguousarray(np.moveaxis(exposure.known_roots, 0, -1))
        A = exposure.A.W.toarray() if exposure.A.W.nnz > n * n / 8 else exposure.A.W
        columns, scales = exposure.data.T.copy(), exposure.measurement.scales.T.copy()
        return SharedTerms(exposure), columns, known, scales, A

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        terms, columns, known, scales, A = self._fixed
        n, d = self.exposure.lag.n, len(terms.latent)
        parameters, w = parameters[: -n * d], parameters[-n * d :].reshape(d, n)
        sigma, slopes = parameters[terms.sigma], parameters[terms.latent]
        kappa, Psi, Delta = (
            parameters[terms.kappa, None],
            terms.Psi(parameters),
            terms.Delta(parameters),
        )
        residuals = self.exposure.weights(parameters[terms.means]).dot(columns)
        xi = (known * w).sum(axis=1)
        if not terms.Delta.is_known:
            root = np.linalg.cholesky(Delta)
            xi += scales * root.dot(w)
        H, e = residuals[:d] - xi, residuals[d] + slopes.dot(xi)
        lagged, precision = np.array([A @ row for row in H]), np.linalg.inv(Psi)
        innovations = H - kappa * lagged
        Q, squares = precision.dot(innovations), e.dot(e) / sigma**2
        value = -(np.vdot(w, w) + np.vdot(Q, innovations) + squares) / 2
        value -= n * (np.log(sigma) + np.log(np.linalg.det(Psi)) / 2 + (d + 0.5) * LOG_2PI)

        in_H, in_e = kappa * np.array([A @ row for row in Q]) - Q, e / -(sigma**2)
        in_xi = slopes[:, None] * in_e - in_H
        in_w, grad_Delta = (known * in_xi).sum(axis=1) - w, 0 * Delta
        if not terms.Delta.is_known:
            in_w += root.T.dot(scaled := scales * in_xi)
            # This takes a gradient in a Cholesky factor to one in its matrix (Murray, 2016).
            lower, inverse = np.tril(root.T.dot(scaled.dot(w.T))), np.linalg.inv(root)
            grad_Delta = inverse.T.dot(lower + np.tril(lower, -1).T).dot(inverse) / 2
        in_weights = np.concatenate([in_H, in_e[None]]).dot(columns.T)
        grad_Psi = (Q.dot(Q.T) - n * precision) / 2
        more, gradient = terms.finish(parameters, Delta, in_weights, grad_Psi, grad_Delta)
        gradient[terms.latent] += xi.dot(in_e)
        gradient[terms.sigma], gradient[terms.kappa] = (
            (squares - n) / sigma,
            (Q * lagged).sum(axis=1),
        )
        return float(value + more), np.concatenate([gradient, in_w.ravel()])


def sampling_seconds(exposure: Exposure) -> float:
    """Return the nominal time of a default run of NUTS on `SampledLikelihood`."""
    n, d = exposure.measurement.observed.shape
    steps = 6000 * max(15, 5 * (n * d) ** 0.25)
    return steps * (2e-4 + d * (3e-8 * n + 2e-9 * exposure.A.W.nnz))
