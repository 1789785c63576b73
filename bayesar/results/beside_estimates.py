"""A posterior's means and SDs beside point estimates."""

from typing import Any

import numpy as np
import pandas as pd

from bayesar.errors import InputError
from bayesar.results.estimate import Estimate, estimate
from bayesar.results.sampled import SampledModel
from bayesar.results.tables import moments


def estimates_of(sampled: SampledModel, methods: Any) -> list[Estimate]:
    """Take one method or a list of them. Each is a name, None, or an estimate already made."""
    return [
        m if isinstance(m, Estimate) else estimate(sampled.model, sampled.variant, m, {})
        for m in (methods if pd.api.types.is_list_like(methods) else [methods])
    ]


def compare_estimates(sampled: SampledModel, methods: Any) -> pd.DataFrame:
    labels = [label for label in sampled.listed if label not in ("sigma", "sigma_unit")]
    table = moments(np.array([sampled.draws[label] for label in labels]), labels)
    for found in estimates_of(sampled, methods):
        if not np.array_equal(found.model.variant.problem.y, sampled.variant.problem.y):
            raise InputError(f"The estimate of {found.model!r} is for another outcome.")
        name = found.method
        while name in table:
            name += "'"
        table[name], table[f"{name}_se"] = found.params, found.bse
        table[f"{name}_distance"] = (table[name] - table["mean"]) / table["sd"]
    return table
