"""LOO, the evidence, and models ranked by either or by an information criterion."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesar.analysis.evidence import (
    Evidence,
    FullLikelihood,
    by_bridge,
    by_quadrature,
    change_with_width,
)
from bayesar.analysis.loo import standard_error
from bayesar.errors import InputError, listing, unknown, warn
from bayesar.inputs.prepare import Inputs
from bayesar.inputs.weights.ids import rows_of
from bayesar.linalg import Array
from bayesar.results.groups import of_units
from bayesar.results.sampled import SampledModel
from bayesar.results.tables import noted
from bayesar.sampling.direct.sampler import GridSampler

_ERROR_WORTH_A_WARNING = 0.3
#: Other widths of the default priors, as multiples of theirs, with the nearest first.
_WIDTH_FACTORS = (0.3, 3, 0.1, 10, 0.05, 0.03, 0.02, 0.01)
#: A log Bayes factor that changes by less than this was only a tie to begin with.
_LEAST_CHANGE = 1.0
#: The fall in a log-probability, when its unit is left out, below which its k does not matter.
_LEAST_INFLUENCE = 0.01


def _unreliable(sampled: SampledModel, subject: str) -> int:
    loo, units = sampled.loo, sampled.units
    is_high = loo.pareto_k > loo.good_k
    if sampled.variant.inputs.response:
        # An outcome that is all but certain at every draw has equal weights, whatever their k.
        is_high &= loo.fitted - loo.left_out > _LEAST_INFLUENCE
    if (high := np.flatnonzero(is_high)).size:
        high = high[np.argsort(-loo.pareto_k[high])]
        in_panel = isinstance(units, pd.MultiIndex)
        inputs, kinds = sampled.variant.inputs, getattr(sampled.model, "variants", {})
        is_plain = type(sampled.variant) is kinds.get("normal")
        cause = "They sway the fit, so look at them."
        cause += " family='t' may suit." * (is_plain and "t" in kinds)
        engines, draws = sampled.variant.problem.engines.items(), sampled.draws
        if inputs.response and any(
            abs(draws[k].mean()) * e.network.radius > 0.6 for k, e in engines
        ):
            cause = (
                "Either they sway the fit, or the dependence is so strong that their neighbours' z "
                "all but fix their own. LOO is then too favourable."
            )
        warn(
            f"LOO is unreliable for {len(high):,} of the {len(units):,} "
            f"{'rows' if in_panel else 'units'} of {subject} ({listing(units[high])}): their "
            f"Pareto k is over {loo.good_k:.2f}, and up to {loo.pareto_k[high[0]]:.2f}. {cause}"
        )
    return len(high)


def describe_the_same_contrasts(estimates: Iterable[Any]) -> bool:
    """Whether the estimates remove the same fixed effects, so that their likelihoods compare."""
    kinds = {
        (tuple(e.model.variant.other_data[1]), e.details.get("likelihood") == "direct")
        for e in estimates
    }
    return len(kinds) < 2


def loo_for_arviz(sampled: SampledModel) -> Any:
    from bayesar.backend.loo_result import loo_result

    loo, units = sampled.loo, sampled.units
    return loo_result(
        elpd=float(loo.left_out.sum()),
        se=standard_error(loo.left_out),
        p=float(np.sum(loo.fitted - loo.left_out)),
        n_samples=loo.draws,
        n_data_points=len(units),
        warning=bool(_unreliable(sampled, repr(sampled.model))),
        elpd_i=of_units(loo.left_out.copy(), units).rename("loo_i"),
        pareto_k=of_units(loo.pareto_k.copy(), units).rename("pareto_k"),
        scale="log",
        good_k=loo.good_k,
    )


def evidence(sampled: SampledModel, method: str, rng: np.random.Generator) -> Evidence:
    if method not in ("auto", "bridge"):
        raise unknown("method", method, ["auto", "bridge"])
    variant, found = sampled.variant, None
    _ = sampled.outcome  # This refuses a model that gives the outcome no distribution.
    variant.prior.require_proper("The evidence")
    if isinstance(variant.sampler, GridSampler) and method == "auto":
        found = by_quadrature(variant.sampler.proposal, rng)
        for message in variant.sampler.spike_warnings():
            warn(message)
    if found is None:
        likelihood = FullLikelihood.near(variant.likelihood, variant.prior.labels, sampled.draws)
        found = by_bridge(likelihood, variant.prior, sampled.samples.values, rng)
        if sampled.convergence_warning:
            warn(f"This evidence rests on the draws. {sampled.convergence_warning}")
    if not found.error < _ERROR_WORTH_A_WARNING:
        warn(
            f"The log evidence of {sampled.model!r} may be off by {found.error:.2g}. More draws "
            "lessen the error of bridge sampling, and logdet='cholesky' or 'lu' that of traces."
        )
    return found


def ranking(posteriors: Mapping[str, SampledModel], by: str) -> pd.DataFrame:
    if by not in ("loo", "evidence"):
        raise unknown("way to compare posteriors", by, ["loo", "evidence"])
    orders = _orders({name: post.variant.inputs for name, post in posteriors.items()})
    table, notes = (_by_loo if by == "loo" else _by_evidence)(posteriors, orders)
    table.insert(0, "rank", np.arange(len(table)))
    doubts = [
        f"{name!r}: {post.convergence_warning}"
        for name, post in posteriors.items()
        if post.convergence_warning
    ]
    return noted(table, notes + doubts)


def by_criterion(estimates: Mapping[str, Any], by: str) -> pd.DataFrame:
    if by not in ("aic", "bic"):
        raise unknown("way to compare estimates", by, ["aic", "bic"])
    _orders({name: found.model.variant.inputs for name, found in estimates.items()})
    for name, found in estimates.items():
        if not found.maximises_likelihood:
            raise InputError(
                f"{by.upper()} needs the maximum of the outcome's likelihood, and {name!r}, by "
                f"{found.method!r}, is not that. Use 'qmle' or 'ols' where the model has one, or "
                "compare posteriors."
            )
    if not describe_the_same_contrasts(estimates.values()):
        raise InputError(
            "Panels with different fixed effects, or different likelihood=, have likelihoods of "
            "different data. Compare their posteriors by LOO."
        )
    rows = [(len(e.params), e.llf, e.aic, e.bic) for e in estimates.values()]
    table = pd.DataFrame(rows, list(estimates), ["parameters", "llf", "aic", "bic"]).sort_values(by)
    table[f"{by}_diff"] = table[by] - table[by].min()
    table["weight"] = special.softmax(-table[by].to_numpy() / 2)
    table.insert(0, "rank", np.arange(len(table)))
    note = (
        f"The lowest {by.upper()} is the best, and a gap under 2 is no clear one. The weights are "
        f"in proportion to exp(-{by.upper()} / 2)."
    )
    return noted(table, [note])


def _orders(fits: Mapping[str, Inputs]) -> dict[str, Array]:
    """Return each fit's observed rows, in the order of the first one's units."""
    (first, base), orders = next(iter(fits.items())), {}
    y = base.y[base.observed]
    for name, inputs in fits.items():
        own = inputs.y[inputs.observed]
        for rows in _matches(base, inputs) if len(own) == len(y) else []:
            if np.allclose(own[rows], y, 0, 1e-6 * y.std()):
                orders[name] = rows
                break
        else:
            raise InputError(
                f"{name!r} and {first!r} are not for the same outcome on the same units, so their "
                "densities cannot be compared. Fit both to the same rows, with the same transform."
            )
        if _discrete_outcomes(inputs) != _discrete_outcomes(base):
            raise InputError(
                f"One of {name!r} and {first!r} gives an outcome a probability where the other "
                "gives it a density, so they cannot be compared. Use families of the same kind, "
                "with the same limits of censoring."
            )
    return orders


def _discrete_outcomes(inputs: Inputs) -> set[float]:
    """Return the outcome's values to which the model gives a probability, and not a density."""
    if inputs.response is None:
        return set()
    y = inputs.y[inputs.observed]
    return set(y[inputs.response.has_probability(y)].tolist())


def _matches(base: Inputs, other: Inputs) -> Iterator[Array]:
    """Yield the ways in which the other's units may be the base's: by id, and by position."""
    inputs = [base, other]
    ids = [own.units[own.observed] for own in inputs]
    rows = rows_of(*ids) if all(own.is_unique for own in ids) else np.full(len(ids[0]), -1)
    if rows.min() >= 0:
        yield rows
    used = [np.flatnonzero(own.kept)[own.observed] for own in inputs]
    if len(inputs[0].kept) == len(inputs[1].kept) and not np.array_equal(used[0], used[1]):
        return  # They left out different rows of tables of one size.
    numbered = any(own.units.equals(pd.RangeIndex(len(own.y))) for own in inputs)
    same_ids = inputs[0].reading.ids == inputs[1].reading.ids and not numbered
    if not (same_ids and rows.min() < 0 <= rows.max()):  # Then only some of the units are shared.
        yield np.arange(len(rows))


def _by_loo(
    posteriors: Mapping[str, SampledModel], orders: dict[str, Array]
) -> tuple[pd.DataFrame, list[str]]:
    terms = {name: post.loo.left_out[orders[name]] for name, post in posteriors.items()}
    names, rows = sorted(terms, key=lambda name: -terms[name].sum()), []
    for name in names:
        post, behind = posteriors[name], terms[names[0]] - terms[name]
        rows.append(
            {
                "elpd_loo": terms[name].sum(),
                "se": standard_error(terms[name]),
                "p_loo": post.loo.fitted.sum() - terms[name].sum(),
                "elpd_diff": behind.sum(),
                "dse": standard_error(behind),
                "high_k": _unreliable(post, repr(name)),
            }
        )
    note = (
        "elpd_diff is how far a model is behind the best; under twice dse it is no clear gap. The "
        "SEs take the units as independent. high_k counts the units for which LOO is unreliable."
    )
    return pd.DataFrame(rows, names), [note]


def _by_evidence(
    posteriors: Mapping[str, SampledModel], orders: dict[str, Array]
) -> tuple[pd.DataFrame, list[str]]:
    modelled = {}
    for name, post in posteriors.items():
        columns, statistics = post.variant.other_data
        modelled[name] = np.append(
            np.sort(columns[post.variant.inputs.observed][orders[name]]), np.sort(statistics)
        )
    (first, base), *others = modelled.items()
    for name, own in others:
        if own.shape != base.shape or not np.allclose(
            own, base, 1e-6, 1e-9 * np.abs(base).max(initial=0)
        ):
            raise InputError(
                "The evidence is for all that a model describes: the outcome less any fixed "
                "effects, any endogenous "
                "covariates, and SARME's noisy covariates with any replicates or validation. "
                f"{name!r} and {first!r} do not model the same ones. Compare them by='loo'."
            )
    found = {
        name: evidence(post, "auto", np.random.default_rng(0)) for name, post in posteriors.items()
    }
    rows = [(float(value), value.error) for value in found.values()]
    table = pd.DataFrame(rows, list(found), ["log_evidence", "error"])
    table = table.sort_values("log_evidence", ascending=False)
    table["log_bayes_factor"] = table.log_evidence - table.log_evidence.max()
    table["probability"] = special.softmax(table.log_evidence)
    note = (
        "The probabilities give each model the same prior chance. The evidence depends on the "
        "priors' widths, even where the posterior does not."
    )
    return table, [note, *_doubts_of_width(posteriors, table.log_evidence)]


def _doubts_of_width(posteriors: Mapping[str, SampledModel], log_evidence: pd.Series) -> list[str]:
    """Warn if other widths of the slopes' default priors would reverse the order of two models.

    A narrower width counts only if the data support it at least as well as they do the default.
    """
    for factor in _WIDTH_FACTORS:
        other = log_evidence + pd.Series(
            {
                k: change_with_width(own.variant.prior, own.draws, factor)
                for k, own in posteriors.items()
            }
        )
        if factor < 1 and other.max() < log_evidence.max():
            continue
        for better, worse in combinations(log_evidence.index, 2):
            now, then = (own[better] - own[worse] for own in (log_evidence, other))
            if then < min(0, now - _LEAST_CHANGE):
                message = (
                    "This ranking by evidence turns on the width of the default priors. The log "
                    f"Bayes factor of {better!r} against {worse!r} is {now:.3g}, but would be "
                    f"{then:.3g} if those on the slopes were {factor:.2g} times as wide. State "
                    "your own with priors=, or compare by='loo'."
                )
                warn(message)
                return [message]
    return []
