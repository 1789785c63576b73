"""Rank-normalised R-hat and effective sample sizes, for all parameters at once.

These follow Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021), and agree with ArviZ. They are
here because ArviZ takes longer over them than the direct sampler takes over the posterior.
Arrays are (parameter, chain, draw).
"""

from functools import lru_cache

import numpy as np
from scipy import fft, special

from bayesar.linalg import Array


def diagnose(draws: Array) -> dict[str, Array]:
    half = draws.shape[-1] // 2
    if half < 2:
        return dict.fromkeys(["ess_bulk", "ess_tail", "r_hat"], np.full(len(draws), np.nan))
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=(1, 2))[..., None, None]
    scores = _normal_scores(split)
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "ess_bulk": _ess(scores),
            "ess_tail": np.minimum(_ess(1.0 * (split <= low)), _ess(1.0 * (split <= high))),
            "r_hat": np.maximum(_r_hat(scores), _r_hat(_normal_scores(np.abs(split - median)))),
        }


@lru_cache(maxsize=4)
def _quantiles(size: int) -> Array:
    """The normal score of each whole or half rank."""
    return special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))


def _normal_scores(draws: Array) -> Array:
    flat = draws.reshape(len(draws), -1)
    scores, size = np.empty(flat.shape), flat.shape[1]
    for row, out in zip(flat, scores, strict=True):
        order = row.argsort()
        starts = np.flatnonzero(np.diff(row[order], prepend=np.nan) != 0)
        ties = np.diff(starts, append=size)
        out[order] = np.repeat(_quantiles(size)[2 * starts + ties - 1], ties)
    return scores.reshape(draws.shape)


def _r_hat(draws: Array) -> Array:
    length = draws.shape[-1]
    within = draws.var(axis=-1, ddof=1).mean(axis=-1)
    return np.sqrt((length - 1) / length + draws.mean(axis=-1).var(axis=-1, ddof=1) / within)


def _ess(draws: Array) -> Array:
    """By Geyer's initial monotone sequence of sums of pairs of autocorrelations."""
    _, chains, length = draws.shape
    means = draws.mean(axis=-1, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, padded)[:, :length] / length
    pooled = covariance[:, :1] + means.var(axis=1, ddof=1)
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / pooled
    correlation[:, 0] = 1

    count = max((length - 1) // 2, 1)
    even = correlation[:, : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    used = np.minimum(np.cumprod(pairs > 0, axis=1).sum(axis=1), count - 1)
    total = np.sum(
        np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < used[:, None]), axis=1
    )
    time = 2 * total - 1 + np.maximum(even[np.arange(len(even)), used], 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
