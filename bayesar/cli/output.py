"""What a command prints: tables for people, or one JSON object."""

import json
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesar.analysis.variance_columns import CURES
from bayesar.report.page import number

_WIDTH = 100
_CURES_IN_FLAGS = (
    CURES.replace("case_weights=", "--case-weights")
    .replace("variance=", "--variance")
    .replace("robust=True", "--robust")
)


@dataclass(frozen=True)
class Output:
    #: By name. In JSON the first column of "summary" is also "params".
    tables: dict[str, pd.DataFrame]
    facts: dict[str, Any] = field(default_factory=dict)
    closing: list[str] = field(default_factory=list)

    def text(self) -> str:
        blocks = []
        for table in self.tables.values():
            title, *notes = (textwrap.fill(note, _WIDTH) for note in _notes(table))
            blocks += [title, table.to_string(float_format=number, na_rep=""), "\n".join(notes)]
        return "\n\n".join(filter(None, [*blocks, *self.closing]))

    def json(self, warnings: list[str]) -> str:
        summary = self.tables.get("summary")
        whole = ({} if summary is None else {"params": summary.iloc[:, 0].to_dict()}) | self.facts
        for name, table in self.tables.items():
            whole[name] = _nested(table)
        notes = [note for table in self.tables.values() for note in _notes(table)]
        return json.dumps(_finite(whole | {"notes": notes, "warnings": warnings}), indent=1)


def _notes(table: pd.DataFrame) -> list[str]:
    return [note.replace(CURES, _CURES_IN_FLAGS) for note in table.attrs["notes"]]


def _nested(table: pd.DataFrame) -> dict[str, Any]:
    if table.index.nlevels == 1:
        return table.to_dict("index")
    table = table.rename(index=str)  # A panel's periods may be dates.
    return {key: _nested(table.loc[key]) for key in table.index.unique(0)}


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not np.isfinite(value) else value
