"""A quick likelihood for a spatial exposure with errors by unit, interpolated from exact values.

Given the parameters of the covariance, the log-likelihood is a - c'Gc / 2, where c is linear in the
other parameters. That holds for the exact model, and for the one that gives every unit the mean
error covariance, which is quick to evaluate. Their differences in a and in G are smooth, so they
are fitted by polynomials to exact values at points that are spread around the posterior.

Beyond those points the polynomials are held constant, so the tails are those of the simpler model.
`sampler` measures the error that is left at the draws, and corrects it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayesar.draws import Draws, as_vectors, thinned
from bayesar.linalg import Array
from bayesar.linalg.fill import require_memory
from bayesar.linalg.logdet import TOLERANCE, LogDetEngine
from bayesar.linalg.monomials import Monomials
from bayesar.linalg.parallel import with_progress
from bayesar.linalg.qr import triangle
from bayesar.priors.interval import POSITIVE, REAL, Interval
from bayesar.sampling.density import Likelihood
from bayesar.sampling.transforms import Bounds
from bayesar.variants.sarme.density import IntegratedLikelihood, sampling_seconds
from bayesar.variants.sarme.exposure import Exposure
from bayesar.variants.sarme.factorised import Factoriser, factor_cost
from bayesar.variants.sarme.prior import Correlations

#: The exact values are this many times as spread as the posterior.
_SPREAD = 1.3
_DEGREES, _MOST_TERMS, _MOST_COEFFICIENTS, _MOST_FITS = (2, 3, 4, 5), 600, 400_000, 4
#: An exact value is quick below the first of these nominal seconds. Below the second, one for every
#: draw takes less time than a fit of high degree.
_QUICK, _INSTANT = 0.1, 0.005
#: With an error of this SD, importance resampling loses few effective draws.
_ENOUGH_TO_RESAMPLE = 0.1
#: A correction with more than the first is not used, and beyond the second it leads nowhere better.
_TOO_POOR, _HOPELESS = 0.3, 30.0
#: If sigma or a tau has this coefficient of variation, the posterior has long tails towards zero,
#: which polynomials follow poorly. A small map then samples the true values instead.
_VAGUE = 0.2
_SECONDS_TO_CHECK = 3.0


def tolerance(exposure: Exposure) -> float:
    """Return the SD of the error in the log-likelihood that may be left uncorrected.

    It is that of the log-determinants: of exact values where those are quick, or else of a series.
    """
    return TOLERANCE["cholesky" if factor_cost(exposure).seconds < _QUICK else "trace"]


def draws_to_check(exposure: Exposure) -> int:
    """Return at how many draws that error is measured."""
    return int(np.clip(_SECONDS_TO_CHECK / factor_cost(exposure).seconds, 8, 256))


@dataclass(frozen=True)
class Region:
    """Rows of parameters whose covariance's parameters are spread around some draws."""

    points: Array
    #: The draws' mean, and the positions of the covariance's parameters.
    centre: Array
    positions: Array

    @staticmethod
    def around(exposure: Exposure, rows: Array, count: int) -> "Region":
        """Draw from a normal distribution on the unconstrained scale."""
        intervals, rng = _covariance_intervals(exposure), np.random.default_rng(0)
        positions, bounds = np.array([*intervals]), Bounds([*intervals.values()])
        x = np.nan_to_num(bounds.inverse(rows[:, positions]), posinf=30, neginf=-30)
        root = _SPREAD * triangle((x - x.mean(axis=0)) / np.sqrt(len(x) - 1))
        blocks = [
            (Correlations(exposure.parts[part], exposure.measurement.d), exposure.positions[part])
            for part in ("tau_corr", "error_corr")
            if exposure.parts[part]
        ]
        points: list[Array] = []
        while len(points) < count:
            row = rows.mean(axis=0)
            row[positions] = bounds(x.mean(axis=0) + rng.normal(size=len(root)) @ root)[0]
            if all(block.contains(row[None, at])[0] for block, at in blocks):
                points.append(row)
        return Region(np.array(points), rows.mean(axis=0), positions)

    @cached_property
    def whitener(self) -> Array:
        gaps = (self.points - self.centre)[:, self.positions]
        return np.linalg.pinv(triangle(gaps / np.sqrt(len(gaps))), 0)

    def standardised(self, rows: Array) -> Array:
        return (rows - self.centre).take(self.positions, axis=-1).dot(self.whitener)

    def covers(self, rows: Array) -> bool:
        return bool(np.mean(self.standardised(rows) ** 2) < 1.5)


def _covariance_intervals(exposure: Exposure) -> dict[int, Interval]:
    """Return the interval of each parameter that the covariance depends on, by its position."""
    intervals = dict.fromkeys(exposure.latent, REAL) | {exposure.lag.p + 1: POSITIVE}
    allowed = {"kappa": Interval(*exposure.A.bounds), "tau": POSITIVE, "error_sd": POSITIVE}
    for part, own in (allowed | dict.fromkeys(["tau_corr", "error_corr"], Interval(-1, 1))).items():
        at = exposure.positions[part]
        intervals |= dict.fromkeys(range(at.start, at.stop), own)
    return intervals


@dataclass(frozen=True)
class MeanTerms:
    """The vector c: one, and then the means' parameters and the products of slopes and shifts.

    Those are measured from their values at `centre`, which keeps rounding errors small.
    """

    exposure: Exposure
    centre: Array

    @cached_property
    def _fixed(self) -> tuple:
        exposure, shift = self.exposure, self.exposure.positions["shift"]
        means = np.r_[: exposure.lag.p + 1, shift, exposure.positions["alpha"]]
        shifted = np.array(exposure.latent) if exposure.parts["shift"] else None
        return means, shifted, shift, exposure.removed_shift

    @cached_property
    def weights(self) -> Array:
        """For each entry of c, its part of `Exposure.weights`."""
        exposure, centre = self.exposure, self.exposure.weights(self.centre[self._fixed[0]])
        products = np.zeros((len(exposure.parts["shift"]), *centre.shape))
        for k, product in enumerate(products):
            product[-1, exposure.lag.p + 3 + k] = 1
        slopes = exposure.linear_weights[0].reshape(-1, *centre.shape)
        return np.concatenate([centre[None], slopes, products])

    def __call__(self, parameters: Array) -> Array:
        (means, shifted, shift, removed), centre = self._fixed, self.centre
        parts = [[1.0], (parameters - centre)[means]]
        if shifted is not None:
            own, central = (x[shifted] * (x[shift] - removed) for x in (parameters, centre))
            parts.append(own - central)
        return np.concatenate(parts)

    def pull_back(self, parameters: Array, in_c: Array, gradient: Array) -> None:
        """Add to the gradient in the parameters, given one in c."""
        means, shifted, shift, removed = self._fixed
        gradient[means] += in_c[1 : len(means) + 1]
        if shifted is not None:
            in_products = in_c[len(means) + 1 :]
            gradient[shifted] += in_products * (parameters[shift] - removed)
            gradient[shift] += in_products * parameters[shifted]


@dataclass(frozen=True)
class Correction:
    """The exact log-likelihood less the simpler one, as c'Dc with a polynomial for each entry."""

    region: Region
    c: MeanTerms
    #: The polynomials are in `region.standardised`.
    monomials: Monomials
    coefficients: Array
    #: A rough estimate of the error's SD over the posterior, from leave-one-out residuals.
    error: float
    #: The most that the correction may be. Far from the posterior, D can outweigh G, and without
    #: this bound the sum would then have a false mode.
    ceiling: float = math.inf
    is_final: bool = False

    @staticmethod
    def fit(simple: IntegratedLikelihood, rows: Array) -> "Correction | None":
        """Fit around these parameters, raising the degree while that is needed and affordable."""
        exposure = simple.exposure
        scales = np.r_[exposure.lag.p + 1, exposure.positions["tau"]]
        is_vague = np.any(rows[:, scales].std(axis=0) > _VAGUE * rows[:, scales].mean(axis=0))
        is_instant = factor_cost(exposure).seconds < _INSTANT
        if (is_vague and is_instant) or not (plans := _affordable_plans(exposure)):
            return None
        region = Region.around(exposure, rows, max(plans[-1][1], 200))
        factoriser, c = Factoriser(exposure), MeanTerms(exposure, region.centre)
        z, values, fits = region.standardised(region.points), list[Array](), []
        products = np.array([np.outer(own, own).ravel() for own in map(c, rows)])
        for monomials, count in plans:
            new = with_progress(region.points[len(values) : count], "Integrating the true values")
            values += [_difference(factoriser, simple, row, c.weights).ravel() for row in new]
            coefficients, residuals = monomials.fit(z[:count], np.array(values))
            # The residuals overstate the error, since the points are more spread than the draws.
            error = np.sqrt(np.mean((residuals @ products.T) ** 2))
            error /= _SPREAD ** (monomials.degree + 1)
            fits.append(Correction(region, c, monomials, coefficients, error))
            if error < (_ENOUGH_TO_RESAMPLE if is_instant else tolerance(exposure) / 6):
                break
        return min(fits, key=lambda fit: fit.error).bounded(rows, is_final=False)

    def bounded(self, rows: Array, is_final: bool) -> "Correction":
        """Put the ceiling well above the values at these draws.

        Unless they are final, the correction can still move them to where it is higher, by about
        its variance.
        """
        unbounded = replace(self, ceiling=math.inf)
        values = [unbounded.add(row, np.zeros_like(row)) for row in rows]
        low, median, high = np.quantile(values, [0.1, 0.5, 0.9])
        sd = (high - low) / 2.56
        ceiling = median + 2 + 6 * sd + (0 if is_final else 1.5 * sd**2)
        return replace(self, ceiling=float(ceiling), is_final=is_final)

    @cached_property
    def _reach(self) -> float:
        """The polynomials hold over a fixed range of parameters, which is more SDs at larger n."""
        return max(4.0, math.sqrt(self.c.exposure.lag.n) / 8)

    def add(self, parameters: Array, gradient: Array) -> float:
        """Return the value, and add its gradient to the one that is given."""
        reach, region = self._reach, self.region
        z = region.standardised(parameters)
        near = np.maximum(np.minimum(z, reach), -reach)
        monomials, c = self.monomials(near), self.c(parameters)
        Dc = monomials.dot(self.coefficients).reshape(len(c), -1).dot(c)
        if (value := float(Dc.dot(c))) > self.ceiling:
            return self.ceiling
        in_z = self.monomials.gradient(monomials, self.coefficients.dot((c[:, None] * c).ravel()))
        gradient[region.positions] += region.whitener.dot(in_z * (near == z))
        self.c.pull_back(parameters, 2 * Dc, gradient)
        return value


def _difference(
    exact: Factoriser, simple: IntegratedLikelihood, parameters: Array, weights: Array
) -> Array:
    """Return D at one point."""
    (a, G), (simple_a, simple_G) = (own.quadratic(parameters, weights) for own in (exact, simple))
    D = (2 * simple_G - G - G.T) / 4
    D[0, 0] += a - simple_a + simple.exposure_logdet(parameters)[0]
    return D


def _affordable_plans(exposure: Exposure) -> list[tuple[Monomials, int]]:
    """Return each degree's monomials and number of points, if they cost less than sampling w."""
    cost, variables = factor_cost(exposure), len(_covariance_intervals(exposure))
    size = 1 + len(exposure.mean_labels) + len(exposure.parts["shift"])
    plans = []
    for degree in _DEGREES:
        terms = len(monomials := Monomials(variables, degree))
        count = math.ceil(terms * (2.5 if cost.seconds < _QUICK else 1.4))
        small = terms <= _MOST_TERMS and terms * size**2 <= _MOST_COEFFICIENTS
        if small and count * cost.seconds < sampling_seconds(exposure) / 4 and cost.fits():
            plans.append((monomials, count))
    return plans


@dataclass(frozen=True)
class InterpolatedLikelihood(Likelihood):
    """It is that of the simpler model until it is refined, or if exact values cost too much."""

    engines: Mapping[str, LogDetEngine]
    simple: IntegratedLikelihood
    correction: Correction | None = None
    fits: int = 0

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        value, gradient = self.simple(parameters)
        logdet, slopes = self.simple.exposure_logdet(parameters)
        gradient[self.simple.exposure.positions["kappa"]] -= slopes
        if self.correction:
            value += self.correction.add(parameters, gradient)
        return value - logdet, gradient

    def refined(self, draws: Draws) -> Self:
        """Fit the correction until these draws lie among its points, or else give it up."""
        rows, correction = as_vectors(self.simple.exposure.all_labels, draws), self.correction
        if correction and correction.error < _TOO_POOR and correction.region.covers(rows):
            if correction.is_final:
                return self
            return replace(self, correction=correction.bounded(rows, is_final=True))
        if self.fits == _MOST_FITS:
            return replace(self, correction=None) if correction else self
        is_hopeless = correction and correction.error > _HOPELESS
        if better := None if is_hopeless else Correction.fit(self.simple, rows):
            return replace(self, correction=better, fits=self.fits + 1)
        return replace(self, correction=None, fits=_MOST_FITS) if correction else self

    def errors(self, parameters: Array) -> Array:
        """Return the exact value less this one, at each row."""
        return Factoriser(self.simple.exposure).at(parameters) - self.at(parameters)


@dataclass(frozen=True)
class MarginalLikelihood(Likelihood):
    """The values that the evidence and power-scaling need. It has no gradient.

    They are exact, unless that is slow and the interpolation is found to be within its tolerance.
    """

    engines: Mapping[str, LogDetEngine]
    quick: InterpolatedLikelihood
    #: The root mean square error of `quick` at some draws, once that has been measured.
    error: float | None = None

    @property
    def _is_interpolated(self) -> bool:
        return self.error is not None and self.error <= tolerance(self.quick.simple.exposure)

    def refined(self, draws: Draws) -> Self:
        exposure = self.quick.simple.exposure
        if self.error is not None or factor_cost(exposure).seconds < _INSTANT:
            return self
        if not (quick := self.quick.refined(draws).refined(draws)).correction:
            return self
        rows = as_vectors(exposure.all_labels, thinned(draws, draws_to_check(exposure)))
        return replace(self, quick=quick, error=float(np.sqrt(np.mean(quick.errors(rows) ** 2))))

    def at(self, parameters: Array) -> Array:
        if self._is_interpolated:
            return self.quick.at(parameters)
        exposure = self.quick.simple.exposure
        purpose = "Integrating out the true covariates on these weights"
        require_memory(factor_cost(exposure).bytes, purpose, "loo() and prior_study do not.")
        return Factoriser(exposure).at(parameters)

    def level_error(self, draws: Draws) -> float:
        return (self.error or 0.0) if self._is_interpolated else 0.0
