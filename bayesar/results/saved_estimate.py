"""A point estimate in a file. Its covariance and its log-likelihood are computed, and kept."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from bayesar.errors import InputError
from bayesar.estimation.problem import Fit, Point
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.results.estimated import EstimatedModel
from bayesar.variants.base import Variant

#: The members of a `Fit` that are JSON values already.
_AS_THEY_ARE = ("notes", "warnings", "details", "others", "cov_type", "freedom")


def estimate_to_saved(
    estimated: EstimatedModel, covariance: tuple[Array, float], pivotal: Array | None
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return JSON values and arrays."""
    fit, point = estimated.fit, estimated.fit.point
    try:
        found: Any = estimated.log_likelihood
    except InputError as refusal:
        found = str(refusal)
    about: dict[str, Any] = {
        "method": estimated.method,
        "point": [point.rho, point.lam, point.sigma2],
    }
    about |= {k: getattr(fit, k) for k in _AS_THEY_ARE} | {"log_likelihood": found}
    about |= {"accuracy": fit.accuracy and asdict(fit.accuracy), "se_error": covariance[1]}
    arrays = {
        "beta": point.beta,
        "covariance": covariance[0],
        "deviations": fit.deviations,
        "pivotal_deviations": pivotal,
        "completed_y": fit.completed().y if fit.completed else None,
    }
    return about, {name: array for name, array in arrays.items() if array is not None}


def estimate_from_saved(
    model: Any, variant: Variant, about: Mapping[str, Any], arrays: Mapping[str, Array]
) -> EstimatedModel:
    rho, lam, sigma2 = about["point"]
    fit = Fit(
        Point(rho, lam, arrays["beta"], sigma2),
        partial(_known, (arrays["covariance"], about["se_error"])),
        accuracy=about["accuracy"] and Accuracy(**about["accuracy"]),
        log_likelihood=partial(_log_likelihood, about["log_likelihood"]),
        deviations=arrays.get("deviations"),
        pivotal_deviations=partial(_known, arrays.get("pivotal_deviations")),
        **{name: about[name] for name in _AS_THEY_ARE},
    )
    if np.shape(fit.point.beta) != (variant.problem.p,):
        raise ValueError("the coefficients do not match the covariates")
    if "completed_y" in arrays:
        completed = replace(variant.problem, y=arrays["completed_y"], missing=None)
        fit = replace(fit, completed=partial(_known, completed))
    return EstimatedModel(model, variant, about["method"], fit)


def _known(value: Any) -> Any:
    return value


def _log_likelihood(saved: list[float] | str) -> tuple[float, float]:
    """Return the value and its error, or give the reason why the estimate had none."""
    if isinstance(saved, str):
        raise InputError(saved)
    return saved[0], saved[1]
