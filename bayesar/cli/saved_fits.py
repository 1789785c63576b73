"""`bayesar table` and `bayesar compare`, which read the files that `--out` saved."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import bayesar as bs
from bayesar.cli.output import Output
from bayesar.cli.reading import once_each
from bayesar.errors import InputError
from bayesar.results.tables import noted


def table(arguments: Namespace) -> Output:
    names = "intervals", "impacts", "stars", "digits", "caption"
    made = bs.table(
        _loaded(arguments.fits),
        labels={**once_each(arguments.label, "--label"), **dict.fromkeys(arguments.omit)},
        loo=not arguments.no_loo,
        **{name: getattr(arguments, name) for name in names},
    )
    text = repr(made) if arguments.format == "text" else getattr(made, f"to_{arguments.format}")()
    return Output({}, closing=[text.rstrip()])


def compare(arguments: Namespace) -> Output:
    ranked = bs.compare(_loaded(arguments.fits), arguments.by)
    notes = ["The fits, with the best first.", *ranked.attrs["notes"]]  # The first is the title.
    return Output({"comparison": noted(ranked, notes)})


def _loaded(words: list[str]) -> dict[str, Any]:
    """Load each FILE or NAME=FILE. A file with no name is known by its stem."""
    paths: dict[str, str] = {}
    for word in words:
        name, _, path = ("", "", word) if Path(word).exists() else word.rpartition("=")
        if (name := name or Path(path).stem) in paths:
            raise InputError(f"Two fits are called {name!r}. Give each a name, as in Lag={path}.")
        paths[name] = path
    return {name: bs.load(path) for name, path in paths.items()}
