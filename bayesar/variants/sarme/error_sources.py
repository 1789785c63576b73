"""The values of SARME's `errors=`: where the measurement errors' covariance comes from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError, listing, unknown, warn
from bayesar.inputs.formula import as_frame
from bayesar.inputs.missing_codes import warn_of_numeric_codes
from bayesar.linalg import Array
from bayesar.variants.sarme.error_covariance import checked_covariance
from bayesar.variants.sarme.measurement import Measurement, Sample, one_if_alike


@dataclass(frozen=True)
class Proxies:
    """The observed values of the latent covariates, n x d, and the table that they came from."""

    values: Array
    frame: pd.DataFrame
    kept: Array
    units: pd.Index

    def columns(self, names: Sequence[Any]) -> Array:
        return numbers_in(self.frame[self.kept], names)


def numbers_in(frame: pd.DataFrame, names: Sequence[Any]) -> Array:
    """These columns, in which a missing value is NaN."""
    for name in names:
        if not pd.api.types.is_scalar(name) or name not in frame.columns:
            raise unknown("column", name, frame.columns)
        if frame[name].ndim > 1:
            raise InputError(f"The data has more than one column named {name!r}. Rename one.")
    columns = []
    for name in names:
        column = pd.to_numeric(frame[name], errors="coerce").to_numpy(float, na_value=np.nan)
        if (bad := ~np.isfinite(column) & frame[name].notna().to_numpy()).any():
            raise InputError(
                f"The column {name!r} must hold finite numbers, but rows "
                f"{listing(frame.index[bad])} do not. Mend them, or leave them empty."
            )
        warn_of_numeric_codes(column, name, frame.index)
        columns.append(column)
    return np.column_stack(columns)


def _by_name(source: str, value: Any, example: str) -> dict[str, Any]:
    if not (isinstance(value, Mapping) and value and all(isinstance(k, str) for k in value)):
        raise InputError(f"{source} takes a dict by covariate, like {example}, not {value!r}.")
    return dict(value)


class ErrorSource:
    """What is known of the measurement errors in some covariates."""

    #: The latent covariates.
    names: list[str]
    #: Any other columns that no unit may lack.
    required_columns: Sequence[str] = ()

    def with_proxies(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The table with a column for each latent covariate."""
        return frame

    def measure(self, proxies: Proxies) -> Measurement:
        """The observed values and their errors' covariance, for the units in the fit."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__} for {listing(self.names)}"


class KnownError(ErrorSource):
    """Measurement errors of known size, to pass to `SARME` as `errors`.

    Parameters
    ----------
    covariates : dict or list of str
        Without `cov`, a dict that gives each covariate's error standard deviation, as a number or
        as the name of a column with one for each unit. The errors are then independent. With `cov`,
        a list of the d covariates' names.
    cov : array, optional
        The errors' covariance: one d x d matrix, or an n x d x d array with a matrix for each row
        of the data, in their order.

    Examples
    --------
    >>> import bayesar as bs
    >>> bs.KnownError({"u": 0.7, "v": "v_se"})
    KnownError for 'u', 'v'
    >>> bs.KnownError(["u", "v"], cov=[[0.5, 0.4], [0.4, 0.5]])
    KnownError for 'u', 'v'
    """

    def __init__(self, covariates: Mapping[str, Any] | Sequence[str], cov: Any = None) -> None:
        self._sds: dict[str, Any] = {}
        if cov is None:
            self._sds = _by_name("KnownError without cov=", covariates, "{'u': 0.7}")
            self.names = list(self._sds)
            self.required_columns = [sd for sd in self._sds.values() if isinstance(sd, str)]
            for name, sd in self._sds.items():
                if not (isinstance(sd, str) or (isinstance(sd, Real) and 0 <= float(sd) < np.inf)):
                    raise InputError(
                        f"The error SD of {name!r} must be a number that is not negative, or the "
                        f"name of a column of them, not {sd!r}."
                    )
            return
        names: Any = [covariates] if isinstance(covariates, str) else covariates
        listed = pd.api.types.is_list_like(names) and not isinstance(names, Mapping | set)
        if not (listed and 0 < len(names) == len(set(map(str, names)))):
            raise InputError(
                f"With cov=, KnownError takes a list of distinct names, not {names!r}."
            )
        self.names = list(map(str, names))
        self._cov = checked_covariance(cov, self.names)

    def measure(self, proxies: Proxies) -> Measurement:
        if not self._sds:
            if self._cov.ndim == 3 and len(self._cov) != len(proxies.kept):
                raise InputError(
                    f"cov has the wrong shape: {len(self._cov):,} matrices, for "
                    f"{len(proxies.kept):,} rows of data. Give one for each row, or a single one "
                    "for all."
                )
            known = self._cov[proxies.kept] if self._cov.ndim == 3 else self._cov[None]
            if (absent := ~np.isfinite(known).all(axis=(1, 2))).any():
                raise InputError(
                    f"cov is not finite for rows {listing(proxies.units[absent])}. Mend it."
                )
            return Measurement.of_known(self.names, proxies.values, known)
        sds = np.zeros_like(proxies.values)
        for k, sd in enumerate(self._sds.values()):
            sds[:, k] = proxies.columns([sd])[:, 0] if isinstance(sd, str) else sd
            if (negative := sds[:, k] < 0).any():
                raise InputError(
                    f"The SDs in {sd!r} are negative in rows {listing(proxies.units[negative])}. "
                    "If that is a code for a missing value, make it NaN."
                )
        return Measurement.of_known(
            self.names, proxies.values, sds[:, None] ** 2 * np.eye(sds.shape[1])
        )


class ErrorPrior(ErrorSource):
    """Independent measurement errors of uncertain size, to pass to `SARME` as `errors`.

    Parameters
    ----------
    priors : dict
        For each covariate, the prior on its errors' standard deviation, written as in a model's
        `priors`.

    Examples
    --------
    >>> import bayesar as bs
    >>> bs.ErrorPrior({"u": "LogNormal(-0.5, 0.2)"})
    ErrorPrior for 'u'
    """

    def __init__(self, priors: Mapping[str, Any]) -> None:
        self._priors = _by_name("ErrorPrior", priors, "{'u': 'LogNormal(-0.5, 0.2)'}")
        self.names = list(self._priors)

    def measure(self, proxies: Proxies) -> Measurement:
        d = len(self.names)
        known, scales = np.zeros((1, d, d)), np.ones((1, d))
        return Measurement(self.names, proxies.values, known, scales, priors=self._priors)


class Replicates(ErrorSource):
    """Repeated measurements, which show the errors' size. Pass them to `SARME` as `errors`.

    Parameters
    ----------
    columns : dict
        For each covariate, a list of two or more columns that measure it. In the formula, the
        covariate's name stands for their mean. A unit with fewer measurements has NaN in the other
        columns.

    Examples
    --------
    >>> import bayesar as bs
    >>> bs.Replicates({"u": ["u_1", "u_2", "u_3"]})
    Replicates for 'u'
    """

    def __init__(self, columns: Mapping[str, Sequence[str]]) -> None:
        self._columns = _by_name("Replicates", columns, "{'u': ['u_1', 'u_2']}")
        self.names = list(self._columns)
        for name, own in self._columns.items():
            if not pd.api.types.is_list_like(own) or not 2 <= len(own) == len(set(map(str, own))):
                raise InputError(
                    f"{name!r} needs a list of two or more distinct columns, not {own!r}."
                )
            self._columns[name] = list(own)

    def _repeats(self, frame: pd.DataFrame) -> list[Array]:
        """Each covariate's replicates. If a few occasions lack one covariate, they are left out
        for all, so that the errors' correlation can be estimated from the rest."""
        repeats = [numbers_in(frame, own) for own in self._columns.values()]
        if len({values.shape for values in repeats}) == 1:
            present = np.isfinite(repeats)
            whole, usable = np.asarray(present.all(axis=0)), present.any(axis=2).all(axis=0)
            if whole[usable].any(axis=1).all() and whole.sum() >= 0.8 * present.any(axis=0).sum():
                return [np.where(whole, values, np.nan) for values in repeats]
        return repeats

    def with_proxies(self, frame: pd.DataFrame) -> pd.DataFrame:
        means = [pd.DataFrame(values).mean(axis=1).to_numpy() for values in self._repeats(frame)]
        return frame.assign(**dict(zip(self.names, means, strict=True)))

    def measure(self, proxies: Proxies) -> Measurement:
        repeats, d = (
            [values[proxies.kept] for values in self._repeats(proxies.frame)],
            len(self.names),
        )
        present = [np.isfinite(values) for values in repeats]
        counts = np.column_stack([mask.sum(axis=1) for mask in present])
        gaps = [
            np.nan_to_num(r - mean[:, None])
            for r, mean in zip(repeats, proxies.values.T, strict=True)
        ]
        if paired := all(np.array_equal(mask, present[0]) for mask in present):
            scatter = np.einsum("aij,bij->iab", gaps, gaps)
        else:
            scatter = np.column_stack([np.sum(gap**2, axis=1) for gap in gaps])[:, None] * np.eye(d)
        sample = Sample(scatter, counts - 1, paired, by_unit=True)
        notes = [_estimated(self.names, sample, proxies, "units with two or more replicates")]
        if not paired:
            warn("The replicates do not come in pairs, so their errors count as independent.")
        for name, gap in zip(self.names, gaps, strict=True):
            if _off_centre(gap):
                warn(
                    f"The replicates of {name!r} differ in their means, and that counts as error, "
                    "so the correction is too large. Take each column's offset from it first."
                )
        known, scales = np.zeros((1, d, d)), one_if_alike(counts**-0.5)
        return Measurement(self.names, proxies.values, known, scales, sample, notes=notes)


class Validation(ErrorSource):
    """Units whose true values are known as well. Pass them to `SARME` as `errors`.

    Parameters
    ----------
    columns : dict
        For each covariate, the column of its true values, with NaN where they are not known.
    data : DataFrame, optional
        A table of other units, with both the measured and the true columns. By default the true
        values are in the model's own data.
    bias : bool
        Whether the errors may have a mean other than zero. It is then estimated, and subtracted
        from the measurements.

    Examples
    --------
    >>> import bayesar as bs
    >>> bs.Validation({"u": "u_true"})
    Validation for 'u'
    """

    def __init__(self, columns: Mapping[str, str], data: Any = None, bias: bool = False) -> None:
        self._columns = _by_name("Validation", columns, "{'u': 'u_true'}")
        if bias not in (True, False):
            raise InputError(f"bias must be True or False, not {bias!r}.")
        self.names, self._bias, self._outside = list(self._columns), bias, None
        if data is not None:
            proxy, true = (numbers_in(as_frame(data), list(c)) for c in (columns, columns.values()))
            self._outside = proxy - true

    def measure(self, proxies: Proxies) -> Measurement:
        d, inside = len(self.names), self._outside is None
        true = proxies.columns(list(self._columns.values())) if inside else proxies.values * np.nan
        errors = proxies.values - true if self._outside is None else self._outside
        partly = np.isfinite(errors).any(axis=1).sum()
        errors = errors[np.isfinite(errors).all(axis=1)]
        shift = errors.mean(axis=0) if self._bias and len(errors) else np.zeros(d)
        centred, count = errors - shift, len(errors)
        freedom = np.full((count, d), 1 - self._bias / max(count, 1))
        scatter = centred[:, :, None] * centred[:, None]
        sample = Sample(scatter, freedom, shifts=errors if self._bias else None)
        notes = [_estimated(self.names, sample, proxies, "rows with every true value")]
        if self._bias:
            notes.append(
                f"Shifts of {', '.join(f'{s:.4g}' for s in shift)} were taken off the proxies."
            )
        elif _off_centre(errors):
            warn(
                "The validation errors' mean is far from zero, and counts as error. Use bias=True."
            )
        if count < 0.9 * partly:
            warn(f"Only the {count:,} rows that have every true value tell of the errors' size.")
        exact = np.isfinite(true)
        observed = np.where(exact, true, proxies.values - shift)
        known, scales = np.zeros((1, d, d)), one_if_alike(1.0 - exact)
        return Measurement(self.names, observed, known, scales, sample, notes=notes)


def _off_centre(errors: Array) -> bool:
    """Whether a column's mean is over four standard errors from zero, and large enough to count."""
    least = np.maximum(4 / np.sqrt(len(errors)), 0.1) * errors.std(axis=0)
    return bool((np.abs(errors.mean(axis=0)) > least).any())


def _estimated(names: list[str], sample: Sample, proxies: Proxies, what: str) -> str:
    """Check that the errors' covariance can be estimated, and describe the estimate."""
    groups, least = int(np.count_nonzero(sample.freedom, axis=0).min()), len(names) + 2
    if groups < least:
        raise InputError(
            f"The errors' covariance needs at least {least} {what}, and there are {groups}. Add "
            "some, or state its size with KnownError or ErrorPrior."
        )
    sds = np.sqrt(np.diag(sample.estimate))
    none = (sds <= 1e-12 * np.abs(proxies.values).max(axis=0)).any()
    if none or np.linalg.eigvalsh(sample.estimate / np.outer(sds, sds))[0] < 1e-10:
        raise InputError(
            f"The {what} show no error in {listing(names)}, or in a combination of them. Check "
            "that no column repeats another, and leave an exact covariate out of errors=."
        )
    sizes = ", ".join(f"{sd:.4g} in {name}" for name, sd in zip(names, sds, strict=True))
    return f"One measurement's error SD is {sizes}, from {groups:,} {what}."
