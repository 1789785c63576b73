"""The result of either sampler."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesar.analysis.checks import replicates
from bayesar.analysis.evidence import Evidence
from bayesar.analysis.filters import thinned
from bayesar.analysis.law import Law
from bayesar.analysis.loo import Loo, psis_loo
from bayesar.api import impacts
from bayesar.api.comparison import evidence, loo_result
from bayesar.api.estimate import Estimate
from bayesar.api.groups import of_draws, of_units
from bayesar.api.prediction import checks, predictions
from bayesar.api.saved import save
from bayesar.api.sensitivity import sensitivity
from bayesar.api.tables import moments, noted, spread
from bayesar.bayes.compat import inference_data
from bayesar.bayes.diagnostics import diagnose
from bayesar.bayes.gaussian import GaussianRoute
from bayesar.bayes.route import Sampled
from bayesar.bayes.verdict import complaint
from bayesar.errors import InputError, random_generator, whole_number
from bayesar.linalg import Array
from bayesar.linalg.fill import require_memory
from bayesar.linalg.parallel import one_blas_thread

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
    def _complaint(self) -> str | None:
        return complaint(self._sampled, self._checks, isinstance(self.model._route, GaussianRoute))

    @property
    def _flat(self) -> Array:
        return self._values.reshape(len(self._labels), -1)

    @property
    def _draws(self) -> dict[str, Array]:
        return dict(zip(self._labels, self._flat, strict=True))

    @cached_property
    def _law(self) -> Law:
        return self.model._law(self._draws)

    def __reduce__(self) -> tuple:
        return Posterior, (self.model, self._sampled)

    def _groups(self) -> dict[str, Any]:
        inputs, accuracy = self.model._inputs, self.accuracy
        attrs = {"logdet_method": accuracy.method, "logdet_shift": accuracy.shift}
        return {
            "posterior": of_draws(self._sampled.values, sampler=self.sampler, **attrs),
            "sample_stats": of_draws(self._sampled.stats),
            "observed_data": of_units(inputs.y.copy(), inputs.units).to_dataset(),
        }

    @cached_property
    def idata(self) -> Any:
        """What ArviZ takes: an InferenceData, or from ArviZ 1 on a DataTree."""
        return inference_data(self._groups())

    @property
    def _listed(self) -> list[str]:
        """The labels that tables show."""
        return [label for label in self._labels if not label.startswith(self.model._unlisted)]

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Means, SDs, equal-tailed intervals and convergence diagnostics, by label."""
        table = spread(self._flat, self._labels, alpha)
        notes = [f"{self!r}; {100 * (1 - alpha):g}% intervals.", *self.model._inputs.notes]
        notes += [*self._sampled.notes, *filter(None, [self._complaint]), str(self.accuracy)]
        return noted(table.assign(**self._checks).loc[self._listed], notes)

    def compare_estimates(
        self, methods: Sequence[str | Estimate] | str | None = None
    ) -> pd.DataFrame:
        """The posterior's mean and SD beside point estimates; by default, the model's first.

        A method is a name, or a result of `model.estimate` if it needs options. It adds the
        columns `<method>`, `<method>_se` and `<method>_distance`, which is the estimate less the
        posterior mean, in posterior SDs.
        """
        table = moments(self._flat, self._labels).loc[self._listed].drop("sigma")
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

    @one_blas_thread()
    def impacts(self, alpha: float = 0.05) -> pd.DataFrame:
        """Direct, indirect and total effects by (term, effect): `mean`, `sd` and an interval."""
        return impacts.of_draws(self.model, self._draws, alpha)

    @one_blas_thread()
    def log_likelihood(self) -> Any:
        """log p(y_i given the other y), as a DataArray (chain, draw, unit)."""
        law, units, shape = self._law, self.model._inputs.units, self._values.shape[1:]
        size = shape[0] * shape[1]
        purpose = f"The log-likelihood of {len(units):,} units at {size:,} draws"
        require_memory(8 * size * len(units), purpose, "loo() needs far less.")
        values, start = np.empty((size, len(units))), 0
        for block in law.conditionals():
            values[start : start + block.shape[1]] = block.T
            start += block.shape[1]
        return of_units(values.reshape(*shape, -1), units).assign_attrs(notes=" ".join(law.notes))

    @cached_property
    @one_blas_thread()
    def _loo(self) -> Loo:
        size = self._values[0].size
        efficiency = np.clip(np.nan_to_num(self._checks["ess_bulk"].mean() / size, nan=1), 0.01, 1)
        return psis_loo(self._law.conditionals(), self.model._problem.n, size, efficiency)

    def loo(self) -> Any:
        """PSIS-LOO on `log_likelihood`, as ArviZ's result: `elpd`, `se`, `p`, and by unit `elpd_i`
        and `pareto_k`. It never holds the whole log-likelihood."""
        return loo_result(self)

    @one_blas_thread()
    def log_evidence(self, method: str = "auto", seed: Any = 0) -> Evidence:
        """The log marginal likelihood, as a float with an `error` and a `method`.

        "auto" is quadrature where the direct sampler applies, and otherwise "bridge" sampling.
        """
        return evidence(self, method, random_generator(seed))

    @one_blas_thread()
    def predict(
        self,
        data: Any,
        W: Any,
        M: Any = None,
        *,
        errors: Any = None,
        alpha: float = 0.05,
        seed: Any = 0,
        trust_formula: bool = False,
    ) -> pd.DataFrame:
        """The new units' outcomes, given the others': `mean`, `sd` and an interval.

        `data` and `W` cover the old and the new units, and the outcome is missing for the new. `M`
        is for a SARAR that had one, and `errors` for a SARME whose own does not cover the new
        units. `trust_formula` lets a loaded posterior run any code that its formula has.
        """
        weights = {"W": W} | ({} if M is None else {"M": M})
        rng, trusted = random_generator(seed), trust_formula is True
        return predictions(self, data, weights, errors, alpha, rng, trusted)

    @one_blas_thread()
    def replicate(self, draws: int = 500, seed: Any = None) -> Any:
        """New outcomes for the same units, from the posterior: a DataArray (draw, unit)."""
        law = self.model._law(thinned(self._draws, whole_number("draws", draws, 1)))
        return of_units(replicates(law, random_generator(seed)), self.model._inputs.units)

    @one_blas_thread()
    def check(self, draws: int = 500, alpha: float = 0.05, seed: Any = 0) -> pd.DataFrame:
        """Posterior predictive checks by statistic, Moran's I of the residuals among them."""
        return checks(self, whole_number("draws", draws, 20), alpha, random_generator(seed))

    @one_blas_thread()
    def prior_sensitivity(self) -> pd.DataFrame:
        """Power-scaling diagnostics by label: `prior`, `likelihood` and a `verdict`."""
        return sensitivity(self)

    def save(self, path: Any) -> None:
        """Write a netCDF file that `bayesar.load` and ArviZ read. It holds the model's data."""
        save(self, path)

    def latent(self, alpha: float = 0.05) -> pd.DataFrame:
        """SARME's true covariates, by (term, unit): `mean`, `sd`, `lower` and `upper`."""
        with one_blas_thread():
            return self.model._latent(self._draws, alpha)

    @one_blas_thread()
    def plot(
        self, kind: str = "posterior", ax: Any = None, *, labels: Any = None, methods: Any = None
    ) -> Any:
        """A figure, drawn on `ax` if that is given: one pair of axes, or one for each panel.

        "posterior" marks the estimates of `methods`, "prior" sets each prior beside its posterior,
        and "trace" and "impacts" are as named. `labels` chooses their panels. The residuals have
        "moran", "qq" and "map", and SARg's polynomial has "covariance".
        """
        from bayesar.api.plots import plot

        return plot(self, kind, ax, labels, methods)

    def report(self, path: Any, methods: Any = None) -> None:
        """Write one self-contained HTML page, with `methods` as in `compare_estimates`."""
        from bayesar.api.report import write_report

        write_report(self, path, methods)

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_()

    def __repr__(self) -> str:
        _, chains, draws = self._values.shape
        return f"Posterior of {self.model!r} by {self.sampler}: {chains} chains of {draws:,} draws"
