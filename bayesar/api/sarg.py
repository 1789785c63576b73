"""The lag model with a polynomial error covariance."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayesar.analysis.joint_prior import JointPrior
from bayesar.analysis.law import Law
from bayesar.analysis.prior_blocks import Polynomial
from bayesar.analysis.spectral_law import PolynomialLaw
from bayesar.api.model import Model
from bayesar.api.tables import noted
from bayesar.bayes.general import GeneralRoute, Values, Variant
from bayesar.bayes.priors import resolve
from bayesar.bayes.route import Route
from bayesar.bayes.sarg_priors import PolynomialPrior
from bayesar.bayes.target import Target
from bayesar.errors import InputError, warn, whole_number
from bayesar.linalg import Array
from bayesar.linalg.parallel import one_blas_thread
from bayesar.linalg.spectral import spectral_for
from bayesar.variants.sarg.concentrated import PolynomialProblem
from bayesar.variants.sarg.polynomial import HIGHEST_POWER, Basis
from bayesar.variants.sarg.qmle import fit_sarg_amle, fit_sarg_qmle
from bayesar.variants.sarg.sandwich import whitened
from bayesar.variants.sarg.selection import forward_backward


@dataclass(frozen=True)
class Selection:
    #: The best model's, as `SARg(..., powers=)` takes them.
    powers: list[int]
    #: A row for each model that was tried, the best first.
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"EBIC selects powers={self.powers}, of {len(self.table)} models tried."


class SARg(Model):
    """y = rho W y + X beta + e, with cov(e) = sum_k theta[k] A^k and A = (W + W') / 2.

    k runs from 0 to `degree`, which is 2 by default; or over `powers`, which must include 0. The
    other keywords are those of `SAR`, but for `family`.
    """

    _equation = "y = rho W y + X beta + e, with cov(e) a polynomial in (W + W')/2"
    _spatial = ("rho",)
    _methods: ClassVar = {"qmle": fit_sarg_qmle, "amle": fit_sarg_amle}
    _plots: ClassVar = ("covariance", "qq")

    def __init__(
        self,
        formula: str,
        data: Any,
        W: Any,
        degree: int | None = None,
        powers: Iterable[int] | None = None,
        **keywords: Any,
    ) -> None:
        self._options = {"powers": _checked_powers(degree, powers)}
        super().__init__(formula, data, W, **keywords)

    @property
    def powers(self) -> list[int]:
        return list(self._options["powers"])

    def _set_up(self, priors: Any) -> tuple[PolynomialProblem, Target, Route]:
        lag, labels = self._problem, self._inputs.labels
        spectral = spectral_for(lag.engines["rho"], lag.Z, self.powers[-1])
        problem = PolynomialProblem(lag, spectral, Basis.of(spectral, tuple(self.powers)))
        if lag.n < lag.p + 1 + len(self.powers):
            raise InputError(f"There are fewer rows ({lag.n}) than parameters. Lower the degree.")
        target = Target(lag, resolve(priors, lag, labels, problem.basis.labels))
        prior = PolynomialPrior(problem.basis, target.priors)

        def variant() -> Variant:
            from bayesar.bayes.sarg_model import PolynomialVariant

            return PolynomialVariant.of(problem, target, prior)

        text = target.priors.describe(lag)
        del text["sigma"]
        return problem, target, GeneralRoute(lag.engines, text | prior.describe(), variant)

    def _law(self, draws: Values) -> Law:
        spectral, basis = self._estimand.spectral, self._estimand.basis
        return PolynomialLaw(self._problem, self._inputs.labels, draws, spectral, basis)

    def _joint_prior(self) -> JointPrior:
        thetas = Polynomial(PolynomialPrior(self._estimand.basis, self._target.priors))
        return JointPrior(self._target, [thetas])

    def select(self, gamma: float = 0.5) -> Selection:
        """Choose among this model's powers by the extended BIC. A larger `gamma` keeps fewer."""
        if not (isinstance(gamma, Real) and 0 <= float(gamma) < np.inf):
            raise InputError(f"gamma must be a number that is not negative, not {gamma!r}.")
        with one_blas_thread():
            trials, accuracy = forward_backward(self._estimand, float(gamma))
        accuracy.warn_if_inaccurate()
        table = pd.DataFrame(map(asdict, trials)).rename_axis("step").sort_values("ebic")
        if table.on_floor.iloc[0]:
            warn("The selected model's estimate is on the positivity floor, so its EBIC is unsure.")
        notes = [f"EBIC with gamma = {gamma:g} for {self!r}; the lowest is best.", str(accuracy)]
        return Selection(list(table.powers.iloc[0]), noted(table, notes))

    def _whitened(self, values: dict[str, Array], errors: Array) -> Array:
        return whitened(
            self._estimand, self._estimand.basis.from_draws(values).mean(axis=1), errors
        )

    def __repr__(self) -> str:
        full = self.powers[-1] == len(self.powers) - 1
        which = f"degree={self.powers[-1]}" if full else f"powers={self.powers}"
        return f"SARg({self.formula!r}, {which})"


def _checked_powers(degree: Any, powers: Any) -> tuple[int, ...]:
    if powers is None:
        degree = whole_number("degree", 2 if degree is None else degree, 0, HIGHEST_POWER)
        return tuple(range(degree + 1))
    if degree is not None:
        raise InputError("Give degree= or powers=, not both.")
    if not pd.api.types.is_list_like(powers):
        raise InputError(f"powers must be a list of whole numbers, like [0, 2], not {powers!r}.")
    chosen = sorted(whole_number("Each of powers", power, 0, HIGHEST_POWER) for power in powers)
    if len(set(chosen)) < len(chosen):
        raise InputError(f"powers names a power twice: {chosen}. Name each once.")
    if 0 not in chosen:
        raise InputError(
            "powers must include 0: without the identity the covariance is not positive on the "
            f"whole spectrum. Use powers={[0, *chosen]}."
        )
    return tuple(chosen)
