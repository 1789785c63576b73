"""From the command's flags to a model."""

import re
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

import bayesar as bs
from bayesar.api.model import Model
from bayesar.cli.arguments import MODELS, comma_list
from bayesar.errors import InputError, listing
from bayesar.inputs.tables.files import read_table
from bayesar.inputs.weights.ids import rows_of
from bayesar.inputs.weights.reading import Weights, read_weights
from bayesar.inputs.weights.rules import is_rule

_SOURCES = ("error_sd", "error_prior", "replicates", "validation", "homophily")
_OWN = {"sarar": ["M"], "sarg": ["degree", "powers"], "quantile": ["tau"], "sarme": ["exposure"]}


def _flag(name: str) -> str:
    return "--error-weights" if name == "M" else f"--{name.replace('_', '-')}"


def model_from(arguments: Namespace, priors: Any = None) -> Model:
    given = {k: v for k, v in vars(arguments).items() if v is not None and v is not False}
    for model, names in (_OWN | {"sarme": ["exposure", "bias", *_SOURCES]}).items():
        for name in (name for name in names if name in given and model != arguments.model):
            raise InputError(f"{_flag(name)} is for --model {model}. Add that, or leave it out.")
    own = {name: given[name] for name in _OWN.get(arguments.model, []) if name in given}
    if arguments.model == "sarme":
        own["errors"] = _errors(given)
    if arguments.gwt != "links" and ".gwt" not in f"{arguments.weights} {arguments.M}".lower():
        raise InputError("--gwt is for weights in a .gwt file. Leave it out.")
    if "M" in own:
        own["M"] = _weights(own["M"], "M", arguments.gwt)
    W = _weights(arguments.weights, "W", arguments.gwt)

    named = getattr(W, "id_column", None)
    data = read_table(
        arguments.data, _columns(given), arguments.id or named, arguments.sheet, arguments.decimal
    )
    ids = arguments.id or (named if named in data else None)
    if ids is None and isinstance(W, Weights):
        _require_row_numbers(W, data)
    return MODELS[arguments.model](
        arguments.formula,
        data,
        W,
        family=arguments.family,
        priors=priors,
        durbin=arguments.durbin,
        ids=ids,
        standardize={"yes": True, "no": False}.get(arguments.standardize, "auto"),
        missing=arguments.missing,
        logdet=arguments.logdet,
        **own,
    )


def _weights(source: str, name: str, gwt: str) -> Weights | str:
    if gwt != "links" and source.lower().endswith(".gwt"):
        return bs.read_gwt(source, gwt)
    return source if is_rule(source) else read_weights(Path(source), name)


def _require_row_numbers(W: Weights, data: pd.DataFrame) -> None:
    """A file has no index, so with no --id its rows are numbered from 0. That must be the one
    reading there is."""
    assert W.ids is not None
    columns = {
        name: pd.Index(column) for name, column in data.select_dtypes(exclude="geometry").items()
    }
    found = {name: rows_of(W.ids, own) for name, own in columns.items() if own.is_unique}
    fitting, plain = (
        [name for name, rows in found.items() if rows.min() >= 0],
        rows_of(W.ids, data.index),
    )
    if any((found[name] != plain).any() for name in fitting):
        raise InputError(
            "Name the column that holds the weights' ids with --id. The ids are all in "
            f"{listing(fitting)}."
        )


def _columns(given: dict[str, Any]) -> list[str] | None:
    """The names that may be columns; None if the formula's dot takes them all."""
    formula = given["formula"]
    if re.search(r"(?<![\w)\]])\.(?!\w)", formula):
        return None
    found = re.findall(r"`([^`]+)`|Q\(['\"](.+?)['\"]\)|(?<![\w.])([^\W\d][\w.]*)(\s*\()?", formula)
    names = []
    for quoted, also_quoted, word, called in found:  # Of x.rank(), x is the column.
        names += [quoted, also_quoted, word.partition(".")[0] * ("." in word), word * (not called)]
    for name, value in (pair for source in _SOURCES[:-1] for pair in given.get(source, [])):
        names += [name, *comma_list(value)]
    return [name for name in names if name not in ("", "np")]


def _errors(given: dict[str, Any]) -> Any:
    named = [source for source in _SOURCES if source in given]
    if len(named) != 1:
        raise InputError(f"--model sarme needs just one of {', '.join(map(_flag, _SOURCES))}.")
    if "bias" in given and named != ["validation"]:
        raise InputError("--bias is for --validation. Leave it out.")
    if named == ["homophily"]:
        return bs.Homophily(value_of(given["homophily"]))
    pairs = once_each(given[named[0]], _flag(named[0]))
    if named == ["error_sd"]:
        return bs.KnownError({name: value_of(sd) for name, sd in pairs.items()})
    if named == ["replicates"]:
        return bs.Replicates({name: comma_list(columns) for name, columns in pairs.items()})
    return (
        bs.ErrorPrior(pairs)
        if named == ["error_prior"]
        else bs.Validation(pairs, bias="bias" in given)
    )


def once_each(pairs: list[tuple[str, str]], flag: str) -> dict[str, str]:
    names = [name for name, _ in pairs]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{flag} names {repeated[0]!r} more than once. Keep one.")
    return dict(pairs)


def value_of(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)
