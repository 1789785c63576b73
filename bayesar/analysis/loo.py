"""Pareto-smoothed importance sampling LOO (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).

It agrees with ArviZ's. It is here because that needs every density at once, and this keeps only
each unit's largest importance ratios, 1 / p(y_i given the other y), and two running sums.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.fill import require_memory

_UNITS_AT_ONCE = 500
_FEWEST_DRAWS = 50


@dataclass(frozen=True)
class Loo:
    """Each unit's log predictive density when it is left out of the fit, and when it is not."""

    left_out: Array
    fitted: Array
    pareto_k: Array
    draws: int

    @property
    def good_k(self) -> float:
        return float(min(1 - 1 / np.log10(self.draws), 0.7))


def standard_error(terms: Array) -> float:
    """Return the standard error of the terms' sum, taking them as independent."""
    return float(np.sqrt(len(terms) * terms.var()))


def psis_loo(blocks: Iterable[Array], n: int, draws: int, efficiency: float) -> Loo:
    """Compute LOO from blocks of log-densities (unit, draw). `efficiency` is ESS over `draws`."""
    if draws < _FEWEST_DRAWS:
        raise InputError(f"LOO needs at least {_FEWEST_DRAWS} draws, not {draws}. Sample more.")
    length = int(np.ceil(min(draws / 5, 3 * np.sqrt(draws / efficiency))))
    require_memory(16 * n * length, f"LOO on {n:,} units", "Use fewer draws.")
    # The last length + 1 columns hold the largest log-ratios, and those before take new ones.
    held, filled = np.full((n, 2 * length + 1), -np.inf), 0
    body, fitted = np.full((2, n), -np.inf)

    def keep_largest() -> None:
        for units in _chunks(n):
            held[units].partition(length, axis=1)
            body[units] = np.logaddexp(body[units], _log_sum(held[units, :length]))
            held[units, :length] = -np.inf

    for block in blocks:
        fitted = np.logaddexp(fitted, _log_sum(block))
        for start in range(0, block.shape[1], length):
            part = block[:, start : start + length]
            if filled + part.shape[1] > length:
                keep_largest()
                filled = 0
            held[:, filled : filled + part.shape[1]] = -part
            filled += part.shape[1]
    keep_largest()

    left_out, shape = np.empty((2, n))
    for units in _chunks(n):
        largest = np.sort(held[units, length:], axis=1)
        smooth, shape[units] = _smoothed(largest)
        weights = _log_sum(np.column_stack([body[units], largest[:, 0], smooth]))
        densities = np.logaddexp(np.log(draws - length), _log_sum(smooth - largest[:, 1:]))
        left_out[units] = densities - weights
    return Loo(left_out, fitted - np.log(draws), shape, draws)


def _chunks(n: int) -> list[slice]:
    return [slice(start, start + _UNITS_AT_ONCE) for start in range(0, n, _UNITS_AT_ONCE)]


def _log_sum(x: Array) -> Array:
    top = np.nan_to_num(x.max(axis=1))
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(x - top[:, None]).sum(axis=1))


def _smoothed(largest: Array) -> tuple[Array, Array]:
    """Replace sorted log-ratios, but the first, by generalised Pareto quantiles. Also return k."""
    top = largest[:, -1:]
    ratios = np.exp(largest - top)
    excess, length = ratios[:, 1:] - ratios[:, :1], largest.shape[1] - 1
    with np.errstate(all="ignore"):
        shape, scale = _pareto(excess)
        exponential = -np.log1p(-(np.arange(length) + 0.5) / length)
        quantiles = (
            ratios[:, :1] + np.expm1(np.outer(shape, exponential)) * (scale / shape)[:, None]
        )
        smooth = top + np.log(quantiles).clip(max=0)
    fits = np.isfinite(smooth).all(axis=1)
    return np.where(fits[:, None], smooth, largest[:, 1:]), np.where(fits, shape, np.inf)


def _pareto(x: Array) -> tuple[Array, Array]:
    """Fit each sorted row by Zhang and Stephens (2009), with the shape shrunk towards 1/2."""
    count = x.shape[1]
    points = 30 + int(np.sqrt(count))
    spacing = np.sqrt(points / (np.arange(points) + 0.5)) - 1
    rates = np.outer(spacing, 1 / (3 * x[:, int(count / 4 + 0.5) - 1])) - 1 / x[:, -1]

    def shape_at(rate: Array) -> Array:
        return np.log1p(rate[:, None] * x).mean(axis=1)

    shapes = np.array([shape_at(rate) for rate in rates])
    profile = count * (np.log(rates / shapes) - shapes)
    rate = np.average(rates, axis=0, weights=np.exp(profile - profile.max(axis=0)))
    shape = shape_at(rate)
    return (count * shape + 5) / (count + 10), shape / rate
