"""A model's inputs when some covariates are latent: named ones, or positions in the network."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayesar.errors import InputError, listing, warn, whole_number
from bayesar.inputs.formula import as_frame, parse, terms_using
from bayesar.inputs.prepare import Inputs
from bayesar.linalg import Array, embedding
from bayesar.linalg.qr import independent_columns, r_factor
from bayesar.variants.sarme.error_sources import ErrorSource, Proxies
from bayesar.variants.sarme.measurement import Measurement

MOST_LATENT = 10


class Homophily:
    """An adjustment for homophily, the tendency of similar units to link, for `SARME`'s `errors`.

    Traits that drive both the links and the outcome can pass for influence between neighbours. This
    estimates each unit's latent position from the network, and adds the positions as covariates
    that are measured with error, labelled `beta[position_1]` and so on. They are identified only up
    to a rotation, so their own coefficients cannot be interpreted.

    Parameters
    ----------
    dim : int or str
        The number of dimensions of the positions, from 1 to 10. "auto" chooses it by
        cross-validation on the links.

    References
    ----------
    Paul and Nath, *Spatial autoregressive model with measurement error in covariates*.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W, truth = bs.simulate.homophily_data(200, seed=1)
    >>> model = bs.SARME("y ~ 0 + z1 + z2", data, W, errors=bs.Homophily(dim=2))
    >>> [label for label in model.priors.index if label.startswith("beta")]
    ['beta[z1]', 'beta[z2]', 'beta[position_1]', 'beta[position_2]']
    """

    def __init__(self, dim: int | str = "auto") -> None:
        automatic = isinstance(dim, str) and dim == "auto"
        #: None where cross-validation is to choose it.
        self.dim = None if automatic else whole_number("dim, if not 'auto',", dim, 1, MOST_LATENT)

    def __repr__(self) -> str:
        return f"Homophily(dim={self.dim or 'auto'!r})"


def with_latents(
    errors: Any, formula: str, data: Any, prepare: Callable[..., Inputs]
) -> tuple[Inputs, Measurement]:
    """`prepare` takes the table, and the names of further columns that no unit may lack."""
    if isinstance(errors, Homophily):
        inputs = prepare(data, ())
        measurement = _positions(inputs.weights["W"], inputs.y, errors.dim)
        if inputs.intercept is not None:
            measurement = _without_constant(measurement)
        measurement = _with_adjusted_lag(measurement, inputs.weights["W"] @ inputs.y)
        inputs = _with_columns(inputs, measurement.names)
    elif isinstance(errors, ErrorSource):
        original = as_frame(data)
        frame = errors.with_proxies(original)
        _require_plain_terms(errors.names, formula, frame)
        inputs = prepare(frame, errors.required_columns)
        _require_numbers_without_lags(errors.names, inputs.labels)
        values = inputs.X[:, columns_of(errors.names, inputs)]
        measurement = errors.measure(Proxies(values, original, inputs.kept, inputs.units))
        for name, column in zip(errors.names, values.T, strict=True):
            if np.isin(column, (0, 1)).all():
                warn(f"{name!r} is 0 or 1. Misclassification is not the additive error of SARME.")
    else:
        raise InputError(
            "errors= must be a KnownError, ErrorPrior, Replicates, Validation or Homophily, like "
            f"bs.KnownError({{'u': 0.7}}), not {errors!r}."
        )
    X = inputs.X.copy()
    X[:, columns_of(measurement.names, inputs)] = measurement.observed
    if len(independent_columns(r_factor([X]))) < X.shape[1]:
        raise InputError(
            f"{listing(measurement.names)} and the other covariates are collinear, so their "
            "coefficients are not identified. Remove a covariate, or lower dim."
        )
    return replace(inputs, X=X, notes=[*inputs.notes, *measurement.notes]), measurement


def columns_of(names: list[str], inputs: Inputs) -> list[int]:
    return [inputs.labels.index(f"beta[{name}]") for name in names]


def _require_plain_terms(names: list[str], formula: str, frame: Any) -> None:
    if len(names) > MOST_LATENT:
        raise InputError(f"There can be at most {MOST_LATENT} latent covariates, not {len(names)}.")
    parsed = parse(formula, frame)[0]
    for name in names:
        if terms_using(parsed.lhs, name, frame.columns)[1]:
            raise InputError(f"{name!r} is in the outcome. Only covariates can be latent.")
        plain, terms = terms_using(parsed.rhs, name, frame.columns)
        if others := [term for term in terms if term not in plain]:
            raise InputError(
                f"The latent covariate {name!r} stands inside {listing(others)}. In a transform or "
                "an interaction its error is no longer additive. Use it as a plain term, or make "
                "the transformed value a column and describe that column's error."
            )
        if not plain:
            raise InputError(
                f"The latent covariate {name!r} is not in the formula {formula!r}. Add it as a "
                "term, or take it out of errors=."
            )


def _require_numbers_without_lags(names: list[str], labels: list[str]) -> None:
    for name in names:
        if f"beta[{name}]" not in labels:
            raise InputError(f"The latent covariate {name!r} must hold numbers, not categories.")
        if f"gamma[{name}]" in labels:
            raise InputError(
                f"durbin= includes the latent covariate {name!r}, and the error in its lag is not "
                "accounted for. Give durbin= a list of exact terms."
            )


def _positions(W: sparse.csr_array, y: Array, dimension: int | None) -> Measurement:
    n, notes = W.shape[0], []
    A = sparse.csr_array((np.ones(W.nnz), W.indices, W.indptr), W.shape)
    if one_way := (A != A.T).nnz // 2:
        notes.append(
            f"The positions come from two-way links, so {one_way:,} one-way links count there as "
            "two-way. Their error covariance is then only rough."
        )
        warn(notes[-1])
        A = A.maximum(A.T)
    most = min(MOST_LATENT, n // 5)
    if (dimension or 1) > most:
        raise InputError(f"Homophily needs five units a dimension, and there are {n}. Lower dim.")
    how = "as given"
    if dimension is None:
        losses = embedding.held_out_losses(A, most)
        dimension, how = int(losses.argmin()) + 1, "by edge cross-validation"
        if dimension == most or losses.min() >= 0:
            notes.append(
                "Cross-validation found no low dimension that describes this network, so a few "
                "positions may not capture its homophily. Maps and very sparse networks are so."
            )
            warn(notes[-1])
    U = embedding.positions(A, dimension)
    if not np.sum(U[:, -1] ** 2) > 1e-8 * np.sum(U**2):
        raise InputError(f"This network has fewer than {dimension} positive dimensions. Lower dim.")
    if embedding.is_disassortative(A, float(np.sum(U[:, -1] ** 2))):
        notes.append(
            "Unlike nodes link in this network, and the positions describe only like ones."
        )
        warn(notes[-1])
    notes.append(
        f"Latent positions: {dimension}, {how}. They are identified only up to rotation, so their "
        "own coefficients cannot be read; rho, the variance and the other slopes can."
    )
    names = [f"position_{k + 1}" for k in range(dimension)]
    measurement = Measurement.of_known(names, U, embedding.position_covariances(U), *notes)
    return replace(measurement, with_lag=embedding.lag_covariances(W, U, y), advice="Lower dim")


def _without_constant(positions: Measurement) -> Measurement:
    """Remove a direction in which the positions vary by little more than their error. There is
    one when the nodes' degrees are alike, and it would be collinear with the intercept."""
    U, (n, d) = positions.observed, positions.observed.shape
    shares, turn = linalg.eigh(positions.known.mean(axis=0), np.cov(U.T) + 1e-12 * np.eye(d))
    if 1 - shares[-1] > max(0.25, 3 * np.sqrt(2 / n)):
        return positions
    turn = turn[:, :-1] / np.linalg.norm(turn[:, :-1], axis=0)
    note = "One direction of the positions is nearly constant, and is left to the intercept."
    rest = U @ turn, turn.T @ positions.known @ turn
    kept = Measurement.of_known(positions.names[:-1], *rest, *positions.notes, note)
    assert positions.with_lag is not None
    return replace(kept, with_lag=positions.with_lag @ turn, advice=positions.advice)


def _with_adjusted_lag(positions: Measurement, Wy: Array) -> Measurement:
    """Take from Wy the combination of the positions that has its covariance with their errors."""
    assert positions.with_lag is not None
    slopes = np.linalg.lstsq(positions.known.mean(axis=0), positions.with_lag.mean(axis=0))[0]
    return replace(positions, adjusted_lag=Wy - positions.observed @ slopes)


def _with_columns(inputs: Inputs, names: list[str]) -> Inputs:
    """Insert columns of zeros in X for these covariates, before the Durbin terms."""
    added = [f"beta[{name}]" for name in names]
    if taken := [name for name, label in zip(names, added, strict=True) if label in inputs.labels]:
        raise InputError(f"The names {listing(taken)} are kept for the positions. Rename them.")
    at = sum(label.startswith("beta[") for label in inputs.labels)
    labels = [*inputs.labels[:at], *added, *inputs.labels[at:]]
    if len(inputs.y) < len(labels) + 2:
        raise InputError("With the positions there are fewer rows than parameters. Lower dim.")
    return replace(inputs, X=np.insert(inputs.X, [at] * len(names), 0, axis=1), labels=labels)
