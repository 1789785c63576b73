"""A covariance of measurement errors that the user states, checked."""

from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing
from bayesar.linalg import Array


def checked_covariance(cov: Any, names: list[str]) -> Array:
    """A d x d or n x d x d array, in the order of `names`."""
    d = len(names)
    if isinstance(cov, pd.DataFrame) and any(isinstance(label, str) for label in cov.columns):
        if sorted(map(str, cov.columns)) != sorted(names) or len(cov) != d:
            raise InputError(
                f"cov is for {listing(cov.columns)}, and must be for {listing(names)}."
            )
        rows = cov.index if set(cov.index) == set(names) else cov.columns
        cov = cov.set_axis(rows).loc[names, names]
    try:
        C = np.array(cov, dtype=float)
    except (TypeError, ValueError):
        raise InputError("cov must be an array of numbers, d x d or n x d x d.") from None
    if C.ndim not in (2, 3) or C.shape[-2:] != (d, d):
        raise InputError(
            f"cov has the wrong shape, {C.shape}: for {listing(names)} it must be {d} x {d}, or "
            f"n x {d} x {d} with one matrix for each row of the data."
        )
    stack = C.reshape(-1, d, d)
    sds = np.sqrt(np.abs(np.diagonal(np.nan_to_num(stack), axis1=1, axis2=2)))
    sds[sds == 0] = 1e-100
    scaled = np.nan_to_num(stack / sds[:, None] / sds[..., None]).clip(-9, 9)
    for faults, what in (
        (~np.isfinite(stack).all(axis=(1, 2)) & (C.ndim == 2), "finite"),
        (np.abs(scaled - scaled.mT).max(axis=(1, 2)) > 1e-6, "symmetric"),
        (np.linalg.eigvalsh(scaled)[:, 0] < -1e-8, "positive semi-definite"),
    ):
        if faults.any():
            where = f" at positions {listing(np.flatnonzero(faults))}" if C.ndim == 3 else ""
            raise InputError(
                f"cov is not {what}{where}, so it is no covariance. It needs variances, not SDs, "
                "on its diagonal, and correlations between -1 and 1."
            )
    return (C + C.mT) / 2
