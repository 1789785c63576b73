"""What each command does."""

import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import bayesar as bs
from bayesar.analysis.atomic import replacing, writable
from bayesar.cli.output import Output
from bayesar.cli.reading import model_from, once_each, priors_from, value_of
from bayesar.cli.saved_fits import compare, table
from bayesar.cli.study import study
from bayesar.errors import InputError, warn
from bayesar.results.tables import noted

_DEMO_METHODS = ["qmle", "qsm", "2sls"]
_DEMO_NAMES = {"INC": "Household income", "HOVAL": "House value"}
_BESIDE = "The posterior beside point estimates. A distance is from its mean, in its SDs."


def demo(arguments: Namespace) -> Output:
    if writable(out := arguments.out).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--out must be a .png, .pdf or .svg, not {out}.")
    model = bs.SAR("CRIME ~ INC + HOVAL", *bs.datasets.columbus())
    print(f"Sampling {model!r} on the Columbus data.")
    post = model.sample(seed=1, progressbar=sys.stderr.isatty())
    estimates = [model.estimate(method) for method in _DEMO_METHODS]
    with replacing(out) as draft:
        post.plot(methods=estimates, rename=_DEMO_NAMES).savefig(draft, dpi=150)
    tables = {"estimates": noted(post.compare_estimates(estimates).T, [_BESIDE])}
    return Output(tables | {"impacts": post.impacts()}, closing=[f"The plot is in {out}"])


def fit(arguments: Namespace) -> Output:
    _require_own_files(arguments)
    model = model_from(arguments, priors_from(arguments.prior, "--prior"))
    estimates = [model.estimate(method) for method in arguments.compare or []]
    options = {
        name: getattr(arguments, name)
        for name in ("draws", "chains", "seed", "sampler", "tune", "target_accept")
    }
    post = model.sample(progressbar=sys.stderr.isatty(), **options)

    if arguments.out:
        post.save(arguments.out)
    tables = _tables(post, arguments.impacts_by)
    if model.variant.problem.missing is not None:
        tables["predictions"] = post.predict()
    if estimates:
        tables["estimates"] = noted(post.compare_estimates(estimates), [_BESIDE])
    if arguments.report:
        post.report(arguments.report, estimates or None)
    facts = {"model": repr(model), "n": model.W.shape[0], "sampler": post.sampler}
    written = [f"Wrote {path}" for path in (arguments.out, arguments.report) if path]
    return Output(tables, facts | {"priors": model.priors.to_dict()}, written)


def estimate(arguments: Namespace) -> Output:
    _require_own_files(arguments)
    found, facts = _estimated(arguments)
    tables = _tables(found, arguments.impacts_by)
    if arguments.out:
        found.save(arguments.out)
    facts |= {"cov_type": found.cov_type, "nobs": found.nobs}
    if found.maximises_likelihood and arguments.json:
        facts |= {"llf": found.llf, "aic": found.aic, "bic": found.bic}
    return Output(tables, facts, [f"Wrote {arguments.out}"] * bool(arguments.out))


def diagnose(arguments: Namespace) -> Output:
    found, facts = _estimated(arguments)
    tables = {"summary": found.summary(), "diagnostics": found.diagnostics()}
    return Output(tables, facts | {"cov_type": found.cov_type})


def _estimated(arguments: Namespace) -> tuple[Any, dict[str, Any]]:
    model = model_from(arguments)
    options = {
        name: value_of(text) for name, text in once_each(arguments.option, "--option").items()
    }
    if {"method", "self"} & set(options):
        raise InputError("--option is for a method's options. Name the method with --method.")
    if arguments.robust and options.setdefault("robust", True) is not True:
        raise InputError("--robust and --option robust= disagree. Give just one.")
    found = model.estimate(arguments.method, **{"seed": arguments.seed or 0} | options)
    return found, {"model": repr(model), "n": model.W.shape[0], "method": found.method}


def _tables(result: Any, impacts_by: str) -> dict[str, pd.DataFrame]:
    """The summary, and the impacts if there are covariates to have them."""
    tables = {"summary": result.summary()}
    if result.model.variant.impact_terms:
        try:
            tables["impacts"] = result.impacts(by=impacts_by)
        except InputError as error:
            warn(str(error))
    return tables


def _require_own_files(arguments: Namespace) -> None:
    """Before the fit, so that no work is lost and no input is written over."""
    taken = [
        Path(path).expanduser().resolve()
        for path in (arguments.data, arguments.weights, arguments.M)
        if path
    ]
    for flag, path, suffixes in (
        ("--out", arguments.out, (".nc", ".nc4", ".netcdf", ".h5", "")),
        ("--report", getattr(arguments, "report", None), (".html", ".htm", "")),
    ):
        if path is None:
            continue
        if (target := writable(path)) in taken:
            raise InputError(f"{flag} would write over {path}, which is in use. Name another file.")
        if path.suffix.lower() not in suffixes:
            raise InputError(f"{flag} writes a {suffixes[0]} file, so end its name so, not {path}.")
        taken.append(target)


COMMANDS: dict[str, Callable[[Namespace], Output]] = {
    "demo": demo,
    "fit": fit,
    "estimate": estimate,
    "study": study,
    "diagnose": diagnose,
    "table": table,
    "compare": compare,
}
