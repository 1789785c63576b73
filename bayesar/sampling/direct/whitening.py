"""Coordinates in which the posterior of a regression with normal errors is nearly standard normal.

The bounded parameters are whitened on the real line, by the means and covariances that the grid
gives them. Given those, the other coefficients are close to normal, with a mean and a precision
that are known functions of rho, lam and sigma. NUTS samples them in non-centred form, as that mean
plus z conditional SDs. That removes the funnel between sigma and the coefficients, and the one
between lam and the intercept, of which the data say nothing as lam nears 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesar.estimation.problem import Point
from bayesar.linalg import Array
from bayesar.linalg.logdet import WeightedPoints
from bayesar.priors.interval import Interval
from bayesar.sampling.direct.marginal_grid import MarginalGrid
from bayesar.sampling.transforms import Affine, Pullback

_DRAWS = 2000


def whiten_bounded(
    grid: MarginalGrid, tilted: Mapping[int, WeightedPoints], estimate: Point
) -> tuple[Affine, bool]:
    """Return the map from z to the real line, and whether z = 0 is at the estimate.

    It is at the posterior mean instead if the estimate is over three SDs from there. `tilted` has
    rough posteriors of the coefficients whose priors are not normal.
    """
    prior, p = grid.regression.prior, grid.regression.problem.p
    centre, root = np.zeros(len(prior.labels)), np.eye(len(prior.labels))
    scalars = prior.independent[p:]
    marginals = tilted | {j: grid.marginal(own.label) for j, own in enumerate(scalars, p)}  # type: ignore[operator]
    for j, marginal in marginals.items():
        if prior.intervals[j].is_bounded:
            x = _on_real_line(prior.intervals[j], marginal.points)
            centre[j], root[j, j] = marginal.weights @ x, marginal.sd(x)
    at = [own.interval.unconstrain(getattr(estimate, own.label)) for own in scalars]
    if at_estimate := bool(np.all(np.abs(at - centre[p:]) < 3 * np.diag(root)[p:])):
        centre[p:] = at
    draws = grid.scalars(grid.grid.draw(_DRAWS, np.random.default_rng(0))[1])[0]
    correlation = np.corrcoef([_on_real_line(own.interval, draws[own.label]) for own in scalars])
    root[p:, p:] = root[p:, p:] @ np.linalg.cholesky(np.atleast_2d(correlation))
    return Affine(centre, root), at_estimate


def _on_real_line(interval: Interval, values: Array) -> Array:
    return np.nan_to_num(interval.unconstrain(values), posinf=0, neginf=0)


@dataclass(frozen=True)
class NonCentredCoefficients:
    """Takes a vector with z in the unbounded coefficients' places to the parameters.

    The coefficients are a linear function of coordinates u = z / sqrt(q) - r / q that are nearly
    independent. The precision q and the vector r are linear in the *factors* 1, 1 / sigma^2,
    lam / sigma^2 and lam^2 / sigma^2, and r is also linear in 1, rho and the bounded coefficients.
    """

    free: Array
    #: The positions of rho and the bounded coefficients.
    given: Array
    has_lam: bool
    #: Times the factors, this gives a row for each u: its q, and then the coefficients of its r.
    forms: Array
    linear: Affine

    @staticmethod
    def of(grid: MarginalGrid) -> "NonCentredCoefficients":
        regression, root = grid.regression, np.sqrt(grid.priors.precision)
        prior, p, data = regression.prior, regression.problem.p, regression.compressed
        bounded = [j for j in range(p) if prior.intervals[j].is_bounded]
        free = [j for j in range(p) if j not in bounded]
        given, has_lam = [p] * ("rho" in grid.names) + bounded, "lam" in grid.names
        prior_rows = np.column_stack([np.diag(root), np.zeros(p), root * grid.priors.mean])

        def least_squares(lam: float) -> Array:
            """Stack the likelihood and the priors as one problem in (-coefficients, -rho, 1)."""
            return np.vstack([(data.plain - lam * data.lagged) / grid.mean("sigma"), prior_rows])

        # The columns of `weights` take each element of (1, given, u) to (-coefficients, -rho, 1).
        weights, k = -np.eye(p + 2)[:, [p + 1, *given, *free]], len(given) + 1
        weights[:, 0] *= -1
        if free:
            system = least_squares(grid.mean("lam"))
            Q, U = np.linalg.qr(system[:, free])
            inverse = np.linalg.inv(U)
            weights[free, :k] = -inverse @ (Q.T @ (system @ weights[:, :k]))
            # Rotate u so that its precision stays diagonal as lam nears its bound; or with no lam,
            # as sigma moves.
            other = np.diag(root[free])
            if has_lam:
                other = least_squares(regression.problem.engines["lam"].domain.bounds[1])[:, free]
            weights[free, k:] = -inverse @ linalg.svd(other @ inverse)[2].T

        own, plain, lagged = (rows @ weights for rows in (prior_rows, data.plain, -data.lagged))
        grams = [own.T @ own, plain.T @ plain]
        grams += [plain.T @ lagged + lagged.T @ plain, lagged.T @ lagged] if has_lam else []
        forms = [np.column_stack([np.diag(gram)[k:], gram[k:, :k]]).ravel() for gram in grams]
        coefficients = -(regression.centring @ weights)[:p]
        matrix, offset = np.eye(len(prior.labels)), np.zeros(len(prior.labels))
        matrix[:p, [*given, *free]], offset[:p] = coefficients[:, 1:], coefficients[:, 0]
        positions = np.array(free, int), np.array(given, int)
        return NonCentredCoefficients(*positions, has_lam, np.array(forms), Affine(offset, matrix))

    def __call__(self, x: Array) -> tuple[Array, float, Pullback]:
        sigma, lam = x[-1], x[-1 - self.has_lam]
        scale = sigma**-2
        factors = (1, scale, scale * lam, scale * lam * lam) if self.has_lam else (1, scale)
        forms = np.dot(factors, self.forms).reshape(len(self.free), len(self.given) + 2)
        given = np.array((0, 1, *x[self.given].tolist()))  # The zero passes over the column of q.
        variance = 1 / forms[:, 0]
        sd = np.sqrt(variance)
        noise, shift = x[self.free] * sd, forms.dot(given) * variance
        x = x.copy()
        x[self.free] = noise - shift

        def pullback(gradient: Array) -> Array:
            gradient = gradient.dot(self.linear.matrix)
            in_u = gradient[self.free]
            in_r = -in_u * variance
            gradient[self.free] = in_u * sd
            gradient[self.given] += in_r.dot(forms)[2:]
            in_forms = in_r[:, None] * given
            in_forms[:, 0] = in_r * (0.5 * noise - shift) - 0.5 * variance
            _, in_scale, *in_lam = self.forms.dot(in_forms.ravel()).tolist()
            if self.has_lam:
                gradient[-2] += scale * (in_lam[0] + 2 * lam * in_lam[1])
                in_scale += lam * (in_lam[0] + lam * in_lam[1])
            gradient[-1] -= 2 * scale / sigma * in_scale
            return gradient

        return self.linear(x)[0], sum(np.log(sd).tolist()), pullback
