"""Reading the priors that a user gives, and writing them to a saved file."""

import ast
from collections.abc import Mapping, Sequence
from typing import Any

from bayesar.errors import InputError, unknown
from bayesar.priors.families import FAMILIES, FlatPrior, NamedPrior, Prior, UnsavedPrior
from bayesar.priors.interval import Interval


def read_priors(
    priors: Any, labels: Sequence[str], never_flat: Sequence[str] = ()
) -> dict[str, Prior]:
    """Read a model's `priors=` argument into a dict by label, or by the name of a vector.

    It may name any of `labels` and `never_flat`. The word "flat" sets only the former.
    """
    if isinstance(priors, str):
        if priors != "flat":
            raise InputError(f"priors must be None, 'flat' or a dict by label, not {priors!r}.")
        priors = dict.fromkeys(labels, "flat")
    if not isinstance(priors, Mapping | None):
        raise InputError(f"priors must be None, 'flat' or a dict, not a {type(priors).__name__}.")
    names = [label.partition("[")[0] for label in (*labels, *never_flat)]
    known, given = list(dict.fromkeys([*names, *labels, *never_flat])), {}
    for label, value in (priors or {}).items():
        if label == "sigma2":
            raise InputError("The prior is set on 'sigma', the errors' SD, and not on 'sigma2'.")
        if label not in known:
            raise unknown("prior label", label, known)
        try:
            given[label] = read_prior(value, label)
        except InputError as error:
            raise InputError(f"The prior for {label!r}: {error}") from None
    return given


def read_prior(value: Any, label: str) -> Prior:
    """Read one prior: "flat", text such as "Normal(0, 1)", or a PyMC distribution."""
    if isinstance(value, str):
        if value.strip().lower() in ("flat", "flat()"):
            return FlatPrior(reciprocal=label.partition("[")[0] in ("sigma", "error_sd"))
        return parse(value)
    if hasattr(value, "logpdf_and_slope"):  # It has been read already.
        return value
    if type(value).__module__.startswith("pytensor"):
        from bayesar.priors.pymc_prior import from_pymc

        return from_pymc(value)
    raise InputError(f"write text like 'Normal(0, 1)', or pm.Normal.dist(0, 1), not {value!r}.")


def parse(text: str) -> NamedPrior:
    """Read text like "Normal(0, sigma=2)". It is parsed as syntax, and never evaluated."""
    unreadable = InputError(
        f"{text[:80]!r} cannot be read. Write a distribution with plain numbers, like "
        "'Normal(0, 1)' or 'Gamma(alpha=2, beta=1)'."
    )
    try:
        call = ast.parse(text.strip()[:500].removeprefix("pm."), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise unreadable from None
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)) or len(text) > 500:
        raise unreadable
    if call.func.id not in FAMILIES:
        raise unknown("distribution", call.func.id, FAMILIES)

    def number(node: ast.expr) -> float:
        try:
            return float(ast.unparse(node))
        except ValueError:
            raise unreadable from None

    defaults = FAMILIES[call.func.id].parameters
    given = dict(zip(defaults, map(number, call.args), strict=False))
    given |= {str(keyword.arg): number(keyword.value) for keyword in call.keywords}
    values = [value for value in (defaults | given).values() if value is not None]
    if len(given) != len(call.args) + len(call.keywords) or not (
        given.keys() <= defaults.keys() and len(values) == len(defaults)
    ):
        raise InputError(
            f"{text!r} has the wrong arguments: write {call.func.id}({', '.join(defaults)})."
        )
    return NamedPrior(call.func.id, tuple(values)).checked()


def priors_to_json(priors: Mapping[str, Prior] | str | None) -> Any:
    """Describe priors that have been read by lists of text and numbers, as a file keeps them."""

    def one(prior: Prior) -> list[Any]:
        if isinstance(prior, NamedPrior):
            return ["named", prior.family, prior.values]
        if isinstance(prior, FlatPrior):
            return ["flat", prior.reciprocal]
        return ["other", str(prior), prior.support, prior.quantiles().tolist()]

    return {k: one(prior) for k, prior in priors.items()} if isinstance(priors, Mapping) else priors


def priors_from_json(saved: Any) -> Any:
    def one(kind: str, first: Any, *rest: Any) -> Prior:
        if kind == "other":
            return UnsavedPrior(first, Interval(*rest[0]), tuple(rest[1]))
        return {"named": NamedPrior, "flat": FlatPrior}[kind](first, *map(tuple, rest))

    return {k: one(*parts) for k, parts in saved.items()} if isinstance(saved, dict) else saved
