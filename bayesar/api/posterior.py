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
from bayesar.bayes.draws import by_variable
from bayesar.bayes.route import Sampled
from bayesar.errors import InputError, unknown
from bayesar.estimators.problem import Point
from bayesar.linalg import Array
from bayesar.linalg.work import one_blas_thread

if TYPE_CHECKING:
    from bayesar.api.model import Model


class Posterior:
    """Draws from a model's posterior.

    `sampler` is the one that made them. `accuracy` has the log-determinant's `method`, and the
    `shift`, in posterior SDs, that its error can have caused.
    """

    def __init__(self, model: "Model", sampled: Sampled) -> None:
        self.model, self.sampler, self.accuracy = model, sampled.sampler, sampled.accuracy
        self._sampled, self._labels = sampled, list(sampled.values)
        #: By label, chain and draw.
        self._values = np.array(list(sampled.values.values()))

    @cached_property
    def _checks(self) -> dict[str, Array]:
        return diagnose(self._values)

    @cached_property
    def idata(self) -> Any:
        """What ArviZ takes: an InferenceData, or from ArviZ 1 on a DataTree."""
        inputs, variables = self.model._inputs, by_variable(self._labels)
        terms = {name: terms for name, (terms, _) in variables.items() if terms}
        posterior = {
            name: np.moveaxis(self._values[places], 0, -1)
            if name in terms
            else self._values[places[0]]
            for name, (_, places) in variables.items()
        }
        groups = {
            "posterior": posterior,
            "sample_stats": self._sampled.stats,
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

    def _listed(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[[not label.startswith(self.model._unlisted) for label in table.index]].copy()

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Means, SDs, equal-tailed intervals and convergence diagnostics, by label."""
        lower, upper = np.quantile(self._values, [tail(alpha), 1 - tail(alpha)], axis=(1, 2))
        table = self._moments().assign(lower=lower, upper=upper, **self._checks)
        notes = [f"{self!r}; {100 * (1 - alpha):g}% intervals.", *self.model._inputs.notes]
        return noted(self._listed(table), [*notes, *self._sampled.notes, str(self.accuracy)])

    def compare_estimates(
        self, methods: Sequence[str | Estimate] | str | None = None
    ) -> pd.DataFrame:
        """The posterior's mean and SD beside point estimates; by default, the model's first.

        A method is a name, or a result of `model.estimate` if it needs options. It adds the
        columns `<method>`, `<method>_se` and `<method>_distance`, which is the estimate less the
        posterior mean, in posterior SDs.
        """
        table = self._listed(self._moments()).drop("sigma")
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

    def latent(self, alpha: float = 0.05) -> pd.DataFrame:
        """SARME's true covariates, by (term, unit): `mean`, `sd`, `lower` and `upper`."""
        with one_blas_thread():
            return self.model._latent(self._sampled.values, alpha)

    def plot(self, kind: str, ax: Any = None) -> Any:
        """A figure, drawn on `ax` if that is given.

        "qq" is the whitened residuals, at the posterior mean, against normal quantiles. For SARg,
        "covariance" is the fitted polynomial over the spectrum.
        """
        from bayesar.report.covariance import axes_or_new, plot_polynomial, plot_quantiles

        model: Any = self.model
        if not model._plots:
            raise InputError(f"{model!r} has no plots of its own. Give post.idata to ArviZ.")
        if kind not in model._plots:
            raise unknown(f"{type(model).__name__} plot", kind, model._plots)
        ax, values = axes_or_new(ax), self._sampled.values
        if kind == "covariance":
            x, curves, nodes, weights = model._covariance_curves(values)
            plot_polynomial(x, curves, nodes, weights, ax)
        else:
            mean = self._moments()["mean"]
            beta = mean[model._inputs.labels].to_numpy()
            point = Point(mean.get("rho", 0.0), mean.get("lam", 0.0), beta, mean["sigma"] ** 2)
            plot_quantiles(model._whitened(values, model._problem.errors(point)), ax)
        return ax.figure

    def __repr__(self) -> str:
        _, chains, draws = self._values.shape
        return f"Posterior of {self.model!r} by {self.sampler}: {chains} chains of {draws:,} draws"
