"""The command's flags and its help."""

import argparse
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import bayesar as bs
from bayesar.inputs.panel_layout import EFFECTS
from bayesar.inputs.prepare import MISSING
from bayesar.inputs.response import FAMILIES
from bayesar.linalg.domain import INTERVALS
from bayesar.linalg.logdet import METHODS

MODELS = {
    "sar": bs.SAR,
    "sem": bs.SEM,
    "sarar": bs.SARAR,
    "sarg": bs.SARg,
    "sarme": bs.SARME,
    "quantile": bs.QuantileSAR,
    "ols": bs.OLS,
    "slx": bs.SLX,
}

_FIT = """examples:
  bayesar fit tracts.shp --weights queen --formula "price ~ rooms + np.log(area)" --report fit.html
  bayesar fit crime.csv --weights w.gal --id POLYID --formula "CRIME ~ INC" --sampler direct \\
      --prior "rho=Beta(2, 2)" --compare qmle,qsm --seed 1 --out fit.nc"""
_STUDY = """example:
  bayesar study crime.csv --weights w.gal --id POLYID --formula "CRIME ~ INC" --set default \\
      --set sceptical "rho=Normal(0, 0.1)" --checkpoint study.jsonl --scheduler tcp://HOST:8786"""
_DIAGNOSE = """examples:
  bayesar diagnose crime.csv --weights w.gal --id POLYID --formula "CRIME ~ INC"
  bayesar diagnose crime.csv --weights w.gal --id POLYID --formula "CRIME ~ INC" --model sem"""
_ESTIMATE = """example:
  bayesar estimate crime.csv --weights w.gal --id POLYID --formula "CRIME ~ INC" --model sem

methods, with the default first:
""" + "\n".join(f"  {name:<9} {', '.join(cls.methods)}" for name, cls in MODELS.items())
_ESTIMATE += "\n\nUnder --family probit, logit, tobit or poisson the method is ep."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise bs.InputError(f"{message}. See '{self.prog} --help'.")


def _pair(text: str) -> tuple[str, str]:
    """Split NAME=VALUE. A label may have '=' within its square brackets, and so may the value."""
    at = text.find("=", text.rfind("]") + 1)
    if at < 1 or not text[at + 1 :].strip():
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return text[:at].strip(), text[at + 1 :].strip()


def prior_or_flat(text: str) -> tuple[str, str] | str:
    return "flat" if text.strip() == "flat" else _pair(text)


def comma_list(text: str) -> list[str]:
    """Split at the commas that are outside brackets."""
    items, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and not depth:
            items.append("")
        else:
            items[-1] += character
    return [item.strip() for item in items if item.strip()]


def _whole_numbers(text: str) -> list[int]:
    if not all(item.isdecimal() and len(item) < 10 for item in comma_list(text)):
        raise argparse.ArgumentTypeError(f"write whole numbers like 0,2, not {text!r}")
    return list(map(int, comma_list(text)))


def _two_columns(text: str) -> list[str]:
    if len(names := comma_list(text)) != 2 or names[0] == names[1]:
        raise argparse.ArgumentTypeError(f"name two different columns, like x,y, not {text!r}")
    return names


def _codes(text: str) -> list[str]:
    if not (codes := [code.strip() for code in text.split(",") if code.strip()]):
        raise argparse.ArgumentTypeError("give one or more codes, like --na=-999,..")
    return codes


def _limits(text: str) -> tuple[float | None, ...]:
    ends = [
        end.strip().lower() for end in text.strip().removeprefix("(").removesuffix(")").split(",")
    ]
    with suppress(ValueError):
        if len(ends) == 2:
            return tuple(None if end in ("", "none") else float(end) for end in ends)
    raise argparse.ArgumentTypeError(f"write two limits like 0,100, or 0, or ,100, not {text!r}")


def _model(text: str) -> str:
    name = text.lower().replace("-", "").replace("_", "")
    return "quantile" if name == "quantilesar" else name


def parser() -> argparse.ArgumentParser:
    main = _Parser(
        "bayesar",
        description="Bayesian spatial autoregressive models, beside their point estimates.",
        epilog="Each command has its own --help. Bad input exits with 2.",
    )
    main.add_argument("--version", action="version", version=bs.__version__)
    commands = main.add_subparsers(required=True, dest="command")

    def command(name: str, about: str, epilog: str | None = None) -> argparse.ArgumentParser:
        usage = epilog and "%(prog)s DATA --weights W --formula FORMULA [options]"
        raw = argparse.RawDescriptionHelpFormatter
        about_it = f"{about[0].upper()}{about[1:]}."
        return commands.add_parser(
            name, help=about, description=about_it, usage=usage, epilog=epilog, formatter_class=raw
        )

    demo = command("demo", "fit the Columbus crime data, and plot the posterior")
    demo.add_argument(
        "--out", type=Path, default="bayesar-demo.png", help="the plot's file (%(default)s)"
    )
    fit = command("fit", "sample a model's posterior", _FIT)
    estimate = command("estimate", "give a point estimate with its standard errors", _ESTIMATE)
    study = command("study", "sample a model under several sets of priors", _STUDY)
    diagnose = command("diagnose", "test a model, by default OLS for spatial dependence", _DIAGNOSE)
    rest = {
        fit: _add_fitting,
        estimate: _add_estimating,
        study: _add_studying,
        diagnose: _add_method,
    }
    for own, add_rest in rest.items():
        own.add_argument("--json", action="store_true", help="print one JSON object, and no tables")
        own.add_argument("--seed", type=int, help="makes what is random repeatable")
        _add_files(own.add_argument_group("the data and the weights").add_argument)
        _add_model(own.add_argument_group("the model").add_argument)
        add_rest(own.add_argument_group("the fit").add_argument)
        _add_errors(
            own.add_argument_group("for sarme: one source of the errors' size").add_argument
        )
    diagnose.set_defaults(model="ols")
    _add_table(command("table", "set saved fits side by side, for a paper").add_argument)
    _add_comparing(command("compare", "rank saved posteriors, or saved estimates").add_argument)
    return main


def _add_files(add: Any) -> None:
    add(
        "data",
        type=Path,
        metavar="DATA",
        help="CSV or other text, Excel, Parquet, Stata, a shapefile, GeoPackage or GeoJSON",
    )
    add(
        "--weights",
        required=True,
        metavar="W",
        help="a file: GAL, GWT, an edge list (focal,neighbor[,weight]), a square matrix, Stata's "
        "text matrix, .swm, .mtx, .mat, .npy or .npz. Or a rule: queen or rook for polygons "
        "(queen:0.5 snaps borders 0.5 apart); knn:6, band:2000 or band (the least distance that "
        "leaves no island) for geometry, --coords or --lonlat. Add :planar, as in knn:6:planar, "
        "if planar coordinates look like degrees",
    )
    add("--id", metavar="COL", help="the column with the ids that the weights file uses")
    add(
        "--coords",
        type=_two_columns,
        metavar="X,Y",
        help="the columns of planar coordinates that knn and band use, where there is no geometry",
    )
    add(
        "--lonlat",
        type=_two_columns,
        metavar="LON,LAT",
        help="the same in degrees of longitude and latitude; distances are then in metres",
    )
    add(
        "--standardize",
        choices=["auto", "yes", "no"],
        default="auto",
        help="make rows of W sum to one; auto does so for 0/1 links",
    )
    add(
        "--missing",
        choices=MISSING,
        default="raise",
        help="integrate keeps units with no outcome in W; drop removes incomplete rows from the "
        "data and from W, and with --id the units of W that the data lacks",
    )
    add(
        "--gwt",
        choices=["links", "weights", "inverse"],
        default="links",
        help="take a GWT file as 0/1 links (default), or its third column as weights or inverses",
    )
    add("--sheet", "--layer", metavar="NAME", help="a workbook's sheet or a GeoPackage's layer")
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="'.' or ',', for a file that leaves it in doubt",
    )
    add(
        "--encoding",
        metavar="NAME",
        help="the encoding of a file that is not in Unicode, like gbk, shift-jis or latin2",
    )
    add(
        "--na",
        type=_codes,
        action="extend",
        default=[],
        metavar="CODES",
        help="further codes for a missing value, like --na=-999,..",
    )


def _add_model(add: Any) -> None:
    add("--formula", required=True, help='like "y ~ x + np.log(z) + C(g)". It is code, as in R')
    add(
        "--model",
        type=_model,
        choices=MODELS,
        default="sar",
        help="lag; error; both; polynomial covariance; noisy covariates; quantile; no spatial "
        "term; lagged covariates. The default is %(default)s",
    )
    add(
        "--durbin",
        nargs="?",
        const=True,
        default=False,
        type=comma_list,
        metavar="TERMS",
        help="add W times every covariate, or times these: x,z",
    )
    add("--row-sums", action="store_true", help="add the row sums of W as a covariate")
    add("--case-weights", metavar="COL", help="a column w: the errors' variances are sigma2 / w")
    add("--variance", metavar="TERMS", help='what the log SD is linear in: "np.log(pop) + C(g)"')
    add(
        "--instruments",
        type=_pair,
        action="append",
        metavar="X=COLS",
        help="an endogenous covariate and its instruments, like price=cost,tax; repeatable",
    )
    add("--panel", "--time", metavar="COL", help="the column of periods, for long data with --id")
    add("--effects", choices=EFFECTS, help="a panel's effects (unit)")
    add("--dynamic", action="store_true", help="a panel's outcome depends on the period before")
    add("--spatial-effects", action="store_true", help="random effects spread as the errors do")
    add(
        "--family",
        choices=["normal", "t", *FAMILIES],
        default="normal",
        help="normal or t errors; or for sar and sem, a binary outcome (probit, logit), a censored "
        "one (tobit), or counts (poisson)",
    )
    add(
        "--censor",
        type=_limits,
        metavar="LOW,HIGH",
        help="tobit: the limits, with a blank for none. It is '0,' by default. If LOW is negative, "
        "write --censor=-5,5",
    )
    add("--offset", metavar="COL", help="poisson: a column with the log of each unit's exposure")
    add(
        "--error-weights", "--M", dest="M", metavar="M", help="sarar: the errors' weights, if not W"
    )
    add("--degree", type=int, help="sarg: the polynomial's degree (2)")
    add("--powers", type=_whole_numbers, metavar="LIST", help="sarg: its powers instead, like 0,2")
    add("--tau", type=float, help="quantile: which one (0.5)")
    add(
        "--interval",
        choices=INTERVALS,
        default="stable",
        help="invertible lets rho and lam go as far as I - rho W has an inverse",
    )
    add(
        "--logdet",
        choices=METHODS,
        default="auto",
        help="how the log-determinant is computed",
    )


def _add_errors(add: Any) -> None:
    pairs = {"type": _pair, "action": "append"}
    add(
        "--error-sd",
        **pairs,
        metavar="X=SD",
        help="a known SD, or a column of them; repeat it for each noisy covariate",
    )
    add(
        "--error-prior",
        **pairs,
        metavar="X=PRIOR",
        help='a prior on the SD: "u=LogNormal(-0.5, 0.2)"',
    )
    add("--replicates", **pairs, metavar="X=COLS", help="repeated measurements: u=u1,u2,u3")
    add("--validation", **pairs, metavar="X=COL", help="a column with some units' true values")
    add("--bias", action="store_true", help="with --validation: the proxy is shifted too")
    add(
        "--homophily",
        nargs="?",
        const="auto",
        metavar="DIM",
        help="latent positions from the network",
    )
    add(
        "--exposure",
        choices=["spatial", "independent"],
        help="the true values' own model (spatial; with --homophily, independent)",
    )


def _add_fitting(add: Any) -> None:
    add(
        "--prior",
        type=prior_or_flat,
        action="append",
        default=[],
        metavar="LABEL=PRIOR",
        help='like "rho=Beta(2, 2)" or "beta=Normal(0, 1)", and repeatable; or "flat" for all',
    )
    _add_sampling(add)
    _add_impacts(add)
    add("--compare", type=comma_list, metavar="METHODS", help="point estimates to show: qmle,qsm")
    add("--out", type=Path, metavar="FILE.nc", help="save the posterior, for bayesar.load or ArviZ")
    add("--report", type=Path, metavar="FILE.html", help="write a page with the tables and plots")


def _add_estimating(add: Any) -> None:
    _add_method(add)
    _add_impacts(add)
    add("--out", type=Path, metavar="FILE.nc", help="save the estimate, for 'bayesar table'")


def _add_method(add: Any) -> None:
    add("--method", help="the estimator: 'bayesar estimate --help' lists them")
    add("--robust", action="store_true", help="allow unequal variances: ols, 2sls, gs2sls, root")
    add(
        "--option",
        type=_pair,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="one of its options, like cov=sandwich, robust=true or order=5",
    )


def _add_saved(add: Any) -> None:
    add("fits", nargs="+", metavar="[NAME=]FILE.nc", help="what --out saved, with a name for each")


def _add_table(add: Any) -> None:
    _add_saved(add)
    add("--format", choices=["text", "latex", "markdown", "html"], default="text")
    add("--intervals", action="store_true", help="show 95%% intervals in place of standard errors")
    add("--impacts", nargs="?", const="term", default=False, choices=["term", "variable"])
    add("--label", type=_pair, action="append", default=[], metavar="OLD=NEW", help="repeatable")
    add("--omit", action="append", default=[], metavar="LABEL", help="leave out a row; repeatable")
    add("--stars", action="store_true", help="mark p-values under 0.1, 0.05 and 0.01")
    add("--digits", type=int, default=3, help="the decimal places (%(default)s)")
    add("--no-loo", action="store_true", help="leave out the posteriors' LOO, which takes time")
    add("--caption", metavar="TEXT")


def _add_comparing(add: Any) -> None:
    _add_saved(add)
    add(
        "--by",
        choices=["loo", "evidence", "aic", "bic"],
        help="by default, loo for posteriors and aic for estimates",
    )
    add("--json", action="store_true", help="print one JSON object, and no table")


def _add_sampling(add: Any) -> None:
    add(
        "--sampler",
        choices=["auto", "nuts", "direct", "metropolis", "gibbs", "pymc"],
        default="auto",
        help="direct serves sar, sem and sarar with normal errors; metropolis is quick for a "
        "posterior close to normal; gibbs serves probit, logit, tobit and poisson; pymc is PyMC's "
        "own sampling of the model",
    )
    add("--draws", type=int, default=1000, help="from each chain (%(default)s)")
    add("--chains", type=int, default=4, help="how many (%(default)s)")
    add("--tune", type=int, default=500, help="NUTS's steps of warm-up (%(default)s)")
    add("--target-accept", type=float, metavar="SHARE", help="raise it if draws diverge")


def _add_impacts(add: Any) -> None:
    add(
        "--impacts-by",
        choices=["term", "variable"],
        default="term",
        help="variable gives each column's mean effect, through every term that it enters",
    )


def _add_studying(add: Any) -> None:
    add(
        "--set",
        nargs="+",
        action="append",
        default=[],
        metavar=("NAME", "LABEL=PRIOR"),
        help='a named set of priors, or "flat"; a name alone stands for the defaults. Repeat it',
    )
    add(
        "--sets-file",
        type=Path,
        metavar="FILE.json",
        help='sets like {"default": null, "tight": {"rho": "Beta(9, 9)"}}',
    )
    add("--baseline", metavar="NAME", help="the set that shifts are measured from (the first)")
    _add_sampling(add)
    add("--checkpoint", type=Path, metavar="FILE", help="keeps finished fits, for a later run")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, whose workers make the fits")
