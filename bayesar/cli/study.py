"""`bayesar study`: one model under several sets of priors, here or on a Dask cluster."""

import json
import sys
from argparse import ArgumentTypeError, Namespace
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from bayesar.cli.arguments import prior_or_flat
from bayesar.cli.output import Output
from bayesar.cli.reading import model_from, priors_from
from bayesar.errors import InputError
from bayesar.results.tables import noted

_OPTIONS = ("baseline", "checkpoint", "draws", "chains", "sampler", "tune", "target_accept")
_SECONDS_TO_CONNECT = 10


def study(arguments: Namespace) -> Output:
    sets, model = _sets_of_priors(arguments), model_from(arguments)
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    with _executor(arguments.scheduler) as executor:
        found = model.prior_study(
            sets, executor, seed=arguments.seed or 0, progressbar=sys.stderr.isatty(), **options
        )
    if (found.table.error != "").all():
        raise InputError(f"Every fit failed. The first said: {found.table.error.iloc[0]}")
    table = found.table.set_index(["prior", "parameter"])
    if not arguments.json:  # The notes already say which fits failed or gave warnings.
        table = table.drop(columns=["warnings", "error"])
    facts = {"model": repr(model), "n": model.W.shape[0], "baseline": found.baseline}
    return Output({"study": noted(table, found.table.attrs["notes"])}, facts)


def _sets_of_priors(arguments: Namespace) -> dict[str, Any]:
    sets = {} if arguments.sets_file is None else _read_sets(arguments.sets_file)
    for name, *priors in arguments.set:
        if "=" in name or name in sets:
            raise InputError(f"Begin each --set with a name of its own, which {name!r} is not.")
        try:
            sets[name] = priors_from(list(map(prior_or_flat, priors)), "--set")
        except ArgumentTypeError as error:
            raise InputError(f"After the name of a --set, {error}.") from None
    if not sets:
        raise InputError(
            'Name the sets of priors, like --set default --set tight "rho=Beta(9, 9)".'
        )
    return sets


def _read_sets(path: Path) -> dict[str, Any]:
    try:
        sets = json.loads(path.expanduser().read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    if not isinstance(sets, dict):
        raise InputError(
            f'{path} must hold named sets of priors, like {{"default": null, "tight": '
            '{"rho": "Beta(9, 9)"}}.'
        )
    return sets


def _executor(address: str | None) -> AbstractContextManager:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install the extra, bayesar[dask].") from None
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answered at {address} ({error}). Check its address, which is like "
            "tcp://HOST:8786."
        ) from None
    return client
