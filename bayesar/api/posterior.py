"""The result of either sampler."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesar.api.estimate import Estimate
from bayesar.api.tables import noted, tail
from bayesar.bayes.compat import inference_data
from bayesar.bayes.diagnostics import diagnose
from bayesar.bayes.draws import Draws, coordinates
from bayesar.errors import InputError
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy

if TYPE_CHECKING:
    from bayesar.api.model import Model


class Posterior:
    """Draws from a model's posterior.

    `sampler` is the one that made them. `accuracy` has the log-determinant's `method`, and the
    `shift`, in posterior SDs, that its error can have caused.
    """

    def __init__(
        self, model: "Model", draws: Draws, sampler: str, accuracy: Accuracy, notes: list[str]
    ) -> None:
        self.model, self.sampler, self.accuracy = model, sampler, accuracy
        self._draws, self._notes = draws, notes
        self._labels = [*model._problem.engines, *model._inputs.labels, "sigma", "sigma2"]

    @cached_property
    def _values(self) -> Array:
        """By label, chain and draw."""
        *spatial, sigma = self._draws.scalars.values()
        return np.array([*spatial, *np.moveaxis(self._draws.coefficients, -1, 0), sigma, sigma**2])

    @cached_property
    def _checks(self) -> dict[str, Array]:
        return diagnose(self._values)

    @cached_property
    def idata(self) -> Any:
        """What ArviZ takes: an InferenceData, or from ArviZ 1 on a DataTree."""
        inputs, draws = self.model._inputs, self._draws
        terms = coordinates(inputs.labels)
        vectors = np.split(draws.coefficients, [len(terms.get("beta", []))], axis=-1)
        variables = draws.scalars | {"sigma2": draws.scalars["sigma"] ** 2}
        variables |= dict(zip(terms, vectors, strict=False))
        groups = {
            "posterior": variables,
            "sample_stats": draws.stats,
            "observed_data": {"y": inputs.y},
        }
        return inference_data(
            {
                group: {name: v.copy() for name, v in values.items()}
                for group, values in groups.items()
            },
            {f"{vector}_term": names for vector, names in terms.items()}
            | {"unit": inputs.units.to_numpy()},
            {vector: [f"{vector}_term"] for vector in terms} | {"y": ["unit"]},
            {
                "sampler": self.sampler,
                "logdet_method": self.accuracy.method,
                "logdet_shift": self.accuracy.shift,
            },
        )

    def _moments(self) -> pd.DataFrame:
        flat = self._values.reshape(len(self._labels), -1)
        return pd.DataFrame(
            {"mean": flat.mean(axis=1), "sd": flat.std(axis=1, ddof=1)}, self._labels
        )

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Means, SDs, equal-tailed intervals and convergence diagnostics, by label."""
        lower, upper = np.quantile(self._values, [tail(alpha), 1 - tail(alpha)], axis=(1, 2))
        table = self._moments().assign(lower=lower, upper=upper, **self._checks)
        notes = [f"{self!r}; {100 * (1 - alpha):g}% intervals.", *self.model._inputs.notes]
        return noted(table, [*notes, *self._notes, str(self.accuracy)])

    def compare_estimates(
        self, methods: Sequence[str | Estimate] | str | None = None
    ) -> pd.DataFrame:
        """The posterior's mean and SD beside point estimates; by default, the QMLE.

        A method is a name, or a result of `model.estimate` if it needs options. It adds the
        columns `<method>`, `<method>_se` and `<method>_distance`, which is the estimate less the
        posterior mean, in posterior SDs.
        """
        table = self._moments().drop("sigma")
        chosen: Any = methods if pd.api.types.is_list_like(methods) else [methods]
        for method in chosen:
            estimate = method if isinstance(method, Estimate) else self.model.estimate(method)
            if not np.array_equal(estimate.model._problem.y, self.model._problem.y):
                raise InputError(f"The estimate of {estimate.model!r} is for another outcome.")
            name = estimate.method
            while name in table:
                name += "'"
            table[name], table[f"{name}_se"] = estimate.params, estimate.bse
            table[f"{name}_distance"] = (table[name] - table["mean"]) / table["sd"]
        return table

    def __repr__(self) -> str:
        _, chains, draws = self._values.shape
        return f"Posterior of {self.model!r} by {self.sampler}: {chains} chains of {draws:,} draws"
