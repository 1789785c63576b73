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
from bayesar.inputs.tables.encodings import in_place_of_a_guess
from bayesar.inputs.tables.files import read_table
from bayesar.inputs.weights.files import format_of
from bayesar.inputs.weights.ids import rows_of
from bayesar.inputs.weights.reading import Weights, read_weights
from bayesar.inputs.weights.rules import is_rule

_SOURCES = ("error_sd", "error_prior", "replicates", "validation", "homophily")
_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
#: The flags that only one model has.
_OWN = {"sarar": ["M"], "sarg": ["degree", "powers"], "quantile": ["tau"], "sarme": ["exposure"]}


def _flag(name: str) -> str:
    return "--error-weights" if name == "M" else f"--{name.replace('_', '-')}"


def model_from(arguments: Namespace, priors: Any = None) -> Model:
    """Read the files that the flags name, and set up the model."""
    given = {k: v for k, v in vars(arguments).items() if v is not None and v is not False}
    for model, names in (_OWN | {"sarme": ["exposure", "bias", *_SOURCES]}).items():
        for name in (name for name in names if name in given and model != arguments.model):
            raise InputError(f"{_flag(name)} is for --model {model}. Add that, or leave it out.")
    own = {name: given[name] for name in _OWN.get(arguments.model, []) if name in given}
    if arguments.model == "sarme":
        own["errors"] = _errors(given)
    if arguments.gwt != "links" and not any(map(_is_gwt, [arguments.weights, arguments.M or ""])):
        raise InputError("--gwt is for weights in a .gwt file. Leave it out.")
    if arguments.coords and arguments.lonlat:
        raise InputError("--coords and --lonlat both say where the units are. Give just one.")
    shared = "coords", "lonlat", "durbin", "case_weights", "variance", "censor", "offset"
    own |= {name: given[name] for name in shared if name in given}
    of_panel = {k: given[k] for k in ("effects", "dynamic", "spatial_effects") if k in given}
    if "panel" in given:
        own["panel"] = bs.Panel(given["panel"], **of_panel)
    elif of_panel:
        raise InputError(
            f"{_flag(next(iter(of_panel)))} is for a panel. Name its periods with --panel."
        )
    if "instruments" in given:
        pairs = once_each(given["instruments"], "--instruments")
        own["instruments"] = {name: comma_list(columns) for name, columns in pairs.items()}
    with in_place_of_a_guess(arguments.encoding):
        if "M" in own:
            own["M"] = _weights(own["M"], "M", arguments.gwt)
        W = _weights(arguments.weights, "W", arguments.gwt)

    named = getattr(W, "id_column", None)
    data = read_table(
        arguments.data,
        _columns(given),
        arguments.id or named,
        arguments.sheet,
        arguments.decimal,
        encoding=arguments.encoding,
        na=arguments.na,
        every_column=_has_a_dot(arguments.formula),
    )
    ids = arguments.id or (named if named in data else None)
    _compose_accents(data, [name for name in _columns(given) if name != ids])
    if ids is None and isinstance(W, Weights) and "panel" not in given:
        _require_row_numbers(W, data)
    return MODELS[arguments.model](
        arguments.formula,
        data,
        W,
        family=arguments.family,
        priors=priors,
        ids=ids,
        standardize={"yes": True, "no": False}.get(arguments.standardize, "auto"),
        missing=arguments.missing,
        logdet=arguments.logdet,
        interval=arguments.interval,
        row_sums=arguments.row_sums,
        **own,
    )


def _compose_accents(data: pd.DataFrame, names: list[str]) -> None:
    """macOS may write ü as u and an accent. Make that one letter, as it is when it is typed."""
    for k, (name, column) in enumerate(list(data.items())):
        if name in names and pd.api.types.infer_dtype(column) == "string":
            data.isetitem(k, column.str.normalize("NFC"))


def _is_gwt(source: str) -> bool:
    return format_of(Path(source)) == ".gwt"


def _weights(source: str, name: str, gwt: str) -> Weights | str:
    if gwt != "links" and _is_gwt(source):
        return bs.read_gwt(source, gwt)
    return source if is_rule(source) else read_weights(Path(source), name)


def _require_row_numbers(W: Weights, data: pd.DataFrame) -> None:
    """With no --id, the rows are numbered from 0. Refuse that if some column holds the weights'
    ids in another order."""
    if W.ids is None:
        return
    columns = {
        name: pd.Index(column)
        for name, column in data.items()
        if pd.api.types.infer_dtype(column) in ("string", "integer", "floating")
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


def _has_a_dot(formula: str) -> bool:
    """Whether the formula takes all the other columns, as y ~ . does."""
    return bool(re.search(r"(?<![\w)\]])\.(?!\w)", re.sub(_QUOTED, "x", formula)))


def _columns(given: dict[str, Any]) -> list[str]:
    """The names in the formula and the flags that may be columns of the data."""
    instruments = [term for _, terms in given.get("instruments", []) for term in comma_list(terms)]
    formula = " + ".join([given["formula"], given.get("variance", ""), *instruments])
    names = [
        "".join(groups) for groups in re.findall(r"`([^`]+)`|Q\((?:'(.+?)'|\"(.+?)\")", formula)
    ]
    code = re.sub(_QUOTED, " ", formula)
    for name, called in re.findall(r"(?<![\w.])(\w[\w.]*)(\()?", code):
        # In pop.at.risk.rank(), the column may be pop, pop.at or pop.at.risk.
        words = name.split(".")[: -1 if called else None]
        if not re.fullmatch(r"[\d.]+", name) and not (called and words in (["np"], ["contr"])):
            names += [".".join(words[: size + 1]) for size in range(len(words))]
    for name, value in (pair for source in _SOURCES[:-1] for pair in given.get(source, [])):
        names += [name, *comma_list(value)]
    names += [*instruments, *(given[k] for k in ("case_weights", "panel", "offset") if k in given)]
    return [*names, *given.get("coords", []), *given.get("lonlat", [])]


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


def priors_from(given: list[Any], flag: str) -> Any:
    """Return `priors=` from a flag's values, each of which is a pair or "flat"."""
    pairs = [prior for prior in given if prior != "flat"]
    if pairs and "flat" in given:
        raise InputError(f"{flag} flat sets every prior. To mix, write some like 'beta=flat'.")
    return "flat" if "flat" in given else once_each(pairs, flag)


def value_of(text: str) -> Any:
    """A flag's text as a number, True, False or None, if it is one."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)
