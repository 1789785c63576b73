"""What a kind of model provides, and the parts that are the same for every kind."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from bayesar.analysis.outcome import OutcomeDistribution
from bayesar.draws import Draws
from bayesar.errors import InputError, listing, warn
from bayesar.estimation.problem import Fit, Problem
from bayesar.estimation.regression import NormalRegression
from bayesar.inputs.prepare import Inputs
from bayesar.inputs.variables import Change
from bayesar.linalg import Array
from bayesar.linalg.logdet import LogDetEngine
from bayesar.linalg.network import Network
from bayesar.priors.defaults import regression_prior
from bayesar.priors.families import Prior
from bayesar.priors.joint import JointPrior
from bayesar.priors.reading import read_priors
from bayesar.sampling.density import Likelihood, LogPosterior
from bayesar.sampling.mode_search import LaplaceSampler, Mode
from bayesar.sampling.request import Request
from bayesar.sampling.samples import Sampler, Samples

if TYPE_CHECKING:
    from bayesar.backend.priors import ModelParts

#: Takes the variant's `estimator_data` and the user's options.
Estimator = Callable[..., Fit]
#: Takes a table, and the names of any further columns that no unit may lack.
Reader = Callable[..., Inputs]

_TYPICAL_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class Variant:
    """One kind of model, with its data and its priors.

    A new kind subclasses this and writes the five members under the first heading. The others have
    defaults that suit a regression whose parameters are the coefficients, rho or lam, and sigma.
    """

    inputs: Inputs
    problem: Problem
    #: The arguments that choose the model, such as its family, as a saved file keeps them.
    options: Mapping[str, Any]
    #: The user's `priors=`: None, "flat", or a dict of priors by label.
    priors: Any = None

    # What every variant writes.

    @classmethod
    def estimators(cls, spatial: Sequence[str]) -> Mapping[str, Estimator]:
        """Return the point estimators by name, with the default first."""
        raise NotImplementedError

    @property
    def likelihood(self) -> Likelihood:
        """The log-likelihood and its gradient in NumPy."""
        raise NotImplementedError

    def find_modes(self, density: LogPosterior) -> Sequence[Mode]:
        """Find the posterior's mode near each point estimate that may lead to one."""
        raise NotImplementedError

    def build_pymc_model(self, parts: "ModelParts") -> Any:
        """Return the generative PyMC model. Only this method may import PyMC."""
        raise NotImplementedError

    def outcome(self, draws: Draws) -> OutcomeDistribution:
        """Return the outcome's distribution at these draws, for LOO, prediction and checks."""
        raise NotImplementedError

    # What a variant may change.

    #: The end of the sentence that states the model.
    errors_in_words: ClassVar[str] = ""
    #: The plots that it has, of those that not every model has.
    plots: ClassVar[tuple[str, ...]] = ("qq",)
    #: Labels that start with these are in a posterior's `idata`, and not in its tables.
    unlisted: ClassVar[tuple[str, ...]] = ()
    #: Why it lacks a method that its model class has. It follows "The method 'name'".
    why_no_method: ClassVar[str] = "does not apply to this model"

    @property
    def estimator_data(self) -> Any:
        """The data as the estimators take them."""
        return self.problem

    @property
    def prior_labels(self) -> tuple[list[str], list[str]]:
        """The labels that `priors=` can name: those that "flat" sets, and those that it leaves."""
        return [*self.problem.engines, *self.inputs.labels, "sigma"], []

    @cached_property
    def prior(self) -> JointPrior:
        return regression_prior(self.user_priors, self.problem, self.inputs)

    def describe_priors(self) -> dict[str, str]:
        return self.prior.describe()

    @property
    def posterior_warnings(self) -> list[str]:
        """What every posterior of this model must warn of."""
        return []

    @cached_property
    def sampler(self) -> Sampler:
        return LaplaceSampler(
            self.prior, lambda: self.likelihood, self.find_modes, self.posterior_warnings
        )

    def reported(self, draws: Draws) -> dict[str, Array]:
        """Put the parameters in the order of tables, and add those that follow from them."""
        values = {}
        for label in dict.fromkeys([*self.problem.engines, *draws]):
            values[label] = draws[label]
            if label == "sigma":
                values["sigma2"] = draws[label] ** 2
        return values

    @property
    def impact_terms(self) -> list[str]:
        """The columns of X that have impacts."""
        labels, intercept = self.inputs.formula_labels, self.inputs.intercept
        return [label[5:-1] for j, label in enumerate(labels) if j != intercept]

    def impacts_near(self, changes: Sequence[Change], draws: Draws) -> Any:
        """Return what gives the impacts at these draws, if they are not linear in beta and gamma.

        Like `analysis.impacts.Impacts`, it has `at` and `notes`.
        """
        return None

    @property
    def other_data(self) -> tuple[Array, Array]:
        """What the likelihood describes beside the outcome: columns by unit, and other numbers."""
        return np.zeros((self.problem.n, 0)), np.zeros(0)

    @property
    def outcome_labels(self) -> list[str]:
        """The parameters without which the outcome has no distribution."""
        return self.prior.labels

    def outcome_before_the_data(self, draws: Draws) -> OutcomeDistribution:
        """Return the distribution that prior predictive draws come from."""
        return self.outcome(draws)

    def normal_regression(self, values: Mapping[str, float]) -> NormalRegression | None:
        """Return the model at these parameters as specification tests take it, if they apply."""
        return None

    @classmethod
    def problem_of(cls, inputs: Inputs, usual: Problem) -> Problem:
        """Return the variant's `problem`, given that of a single period."""
        return usual

    def errors_at(self, fit: Fit) -> Array:
        """Return an estimate's errors, with any missing outcomes at their conditional means."""
        return (fit.completed() if fit.completed else self.problem).errors(fit.point)

    def mean_errors(self, draws: Draws) -> Array | None:
        """Return the errors' posterior mean, if it is not that of y less its regression."""
        return None

    def long_run(self, draws: Draws) -> tuple[dict[str, Array], Array] | None:
        """For a dynamic model, return its long-run parameters, and which draws are stable."""
        return None

    def latent(self, draws: Draws) -> tuple[list[str], Array, Array, list[str]]:
        """Return the latent variables' names, their means and SDs (unit, name), and any notes."""
        raise InputError(
            "This model has no latent covariates, as SARME has, and no latent outcome, as the "
            "families 'probit', 'logit', 'tobit' and 'poisson' have."
        )

    def latent_quantiles(self, draws: Draws, levels: Sequence[float]) -> Array | None:
        """Return an array (level, unit, name), or None if the latents are nearly normal."""
        return None

    def read_new_units(self, data: Any, read: Reader, errors: Any) -> Inputs:
        """Read a table of old and new units. `errors` is that argument of `predict`."""
        if errors is not None:
            raise InputError("errors= is for SARME, and this is another model. Leave it out.")
        return read(data)

    def draws_for(self, wider: Self, draws: Draws) -> Draws:
        """Convert draws to the parameters of the model that includes the new units."""
        return draws

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the JSON values and the arrays that a file must keep, beyond the usual ones."""
        return {}, {}

    @classmethod
    def from_saved(cls, inputs: Inputs, about: Mapping[str, Any], arrays: Draws) -> Inputs:
        """Add what `to_saved` kept to the usual inputs."""
        return inputs

    # What is the same for all.

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        spatial: Sequence[str],
        logdet: str,
        options: Mapping[str, Any],
        priors: Any,
    ) -> Self:
        """Build the variant. `spatial` has any "rho" and "lam", and `logdet` names a method."""
        matrices = {"rho": inputs.weights["W"], "lam": inputs.weights.get("M", inputs.weights["W"])}
        interval = options.get("interval", "stable")
        engines = {k: LogDetEngine(Network.of(matrices[k]), logdet, interval) for k in spatial}
        y, missing = inputs.y, None if inputs.observed.all() else ~inputs.observed
        found = inputs.endogeneity
        problem = Problem(
            inputs.X,
            y if missing is None else np.where(missing, np.nanmean(y), y),
            engines,
            inputs.intercept,
            missing,
            inputs.case_weights,
            None if spatial else LogDetEngine(Network.of(matrices["rho"]), logdet, interval),
            {label: inputs.labels.index(label) for label in found.labels} if found else {},
            found.outside.values if found else None,
        )
        return cls(inputs, cls.problem_of(inputs, problem), options, priors)

    def __post_init__(self) -> None:
        if not isinstance(self.priors, str | None):
            object.__setattr__(self, "priors", self.user_priors)
        _ = self.prior  # A bad prior is refused now, and not at the first fit.

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def user_priors(self) -> dict[str, Prior]:
        """The priors that the user gave, by label or by the name of a vector."""
        return read_priors(self.priors, *self.prior_labels)

    @property
    def logdet(self) -> str:
        """The method that the user chose for the log-determinants."""
        return self.problem.engine.method

    @property
    def equation(self) -> str:
        spatial, lagged = self.problem.engines, bool(self.inputs.durbin_terms)
        text = "y = " + "rho W y + " * ("rho" in spatial) + "X beta" + " + W X gamma" * lagged
        if "lam" not in spatial:
            return f"{text} + e{self.errors_in_words}."
        weights = "M" if "rho" in spatial else "W"
        return f"{text} + u, with u = lam {weights} u + e{self.errors_in_words}."

    @cached_property
    def pymc_model(self) -> Any:
        from bayesar.backend.logdet import LogDet
        from bayesar.backend.priors import ModelParts

        logdets = {}
        for name, engine in self.likelihood.engines.items():
            # A user may change the model, so it is accurate for every rho where that is cheap.
            whole = engine.is_cheap and engine.method != "trace"
            curve = engine.curve(engine.whole_plan()) if whole else self.sampler.curves[name]
            logdets[name] = LogDet.from_curve(engine, curve)
        typical = self.sampler.approximate_draws(_TYPICAL_DRAWS)
        model = self.build_pymc_model(ModelParts(self.prior, logdets, typical, self.inputs.units))
        model.built_with = _random_names(model)
        return model

    def sample(self, request: Request) -> Samples:
        if request.sampler == "gibbs" and self.inputs.response is None:
            raise InputError(
                "sampler='gibbs' is for the families 'probit', 'logit', 'tobit' and 'poisson'. "
                "Leave it out for this model."
            )
        model = self.pymc_model if request.sampler == "pymc" else vars(self).get("pymc_model")
        added = [] if model is None else sorted(_random_names(model) - model.built_with)
        if request.sampler == "pymc":
            from bayesar.backend.sampling import sample_with_pymc

            chains = sample_with_pymc(model, self.prior.labels, self.sampler, request)
            note = (
                f"The draws allow for {listing(added)}, which you added to pymc_model. LOO, the "
                "evidence, checks and prior sensitivity do not. For those, use pm.sample and ArviZ."
            )
        else:
            chains = self.sampler.run(request)
            note = f"You added {listing(added)} to pymc_model, which only sampler='pymc' sees."
        if added:
            warn(note)
            chains = replace(chains, notes=[*chains.notes, note])
        samples = self.sampler.diagnose(chains)
        return replace(samples, values=self.reported(samples.values))


def _random_names(model: Any) -> set[str]:
    """Return the names of all that adds to a PyMC model's log-density."""
    return {variable.name for variable in (*model.basic_RVs, *model.potentials)}
