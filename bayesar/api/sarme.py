"""The lag model with covariates that are seen with error."""

from typing import Any

from bayesar.api.model import Model
from bayesar.errors import unknown
from bayesar.inputs.prepare import Inputs
from bayesar.variants.base import Reader
from bayesar.variants.sarme.variant import MeasuredInputs, MeasurementError, default_exposure

_EXPOSURES = ("spatial", "independent")


class SARME(Model, variants={"normal": MeasurementError}):
    """The lag model with measurement error (SARME) in some of its covariates.

        y = rho W y + X beta + e,    observed x = true x + measurement error

    X holds the true values. The formula names the observed ones, and each of those must be a plain
    numeric term, with no transform, interaction or spatial lag. The default estimator, "me_qmle",
    is quasi-maximum likelihood corrected for the measurement error. "qmle" ignores that error, and
    serves for comparison. A posterior's `latent()` gives the true values.

    Parameters
    ----------
    formula, data, W
        The formula, the table of units and the spatial weights, as in `Model`.
    errors : KnownError, ErrorPrior, Replicates, Validation or Homophily
        Which covariates have measurement error, and what is known of its size. It is required.
    exposure : str, optional
        In the posterior, the true values are a regression on the exact covariates, plus a
        remainder. "spatial" lets that remainder be spatially autocorrelated, by a parameter
        `kappa`, and "independent" does not. The default is "spatial", except under `Homophily` with
        no prior given for `kappa`.
    **keywords
        The keywords that all models share, which are described under `Model`, and by
        `help(bayesar.SAR)`. This model does not take another `family`, `missing="integrate"`,
        `case_weights`, `variance`, `instruments` or `panel`.

    References
    ----------
    Paul and Nath, *Spatial autoregressive model with measurement error in covariates*.

    Examples
    --------
    The true slope is 1, and ignoring the measurement error shrinks it.

    >>> import bayesar as bs
    >>> W = bs.simulate.lattice(20)
    >>> data, truth = bs.simulate.data(W, rho=0.4, error_sd=0.5, seed=1)
    >>> model = bs.SARME("y ~ x1", data, W, errors=bs.KnownError({"x1": 0.5}))
    >>> for method in ["qmle", "me_qmle"]:
    ...     print(method, model.estimate(method).params["beta[x1]"].round(2))
    qmle 0.81
    me_qmle 1.06
    """

    #: The `errors=` that the model was given. It is None for a model from a saved file.
    errors: Any = None

    def __init__(
        self,
        formula: str,
        data: Any,
        W: Any,
        errors: Any = None,
        exposure: str | None = None,
        **keywords: Any,
    ) -> None:
        if exposure is None:
            exposure = default_exposure(errors, keywords.get("priors"))
        if not isinstance(exposure, str) or exposure not in _EXPOSURES:
            raise unknown("exposure model", exposure, _EXPOSURES)
        self.errors, self._options = errors, {"exposure": exposure}
        super().__init__(formula, data, W, **keywords)

    @property
    def exposure(self) -> str:
        """The model for the true covariates, which is "spatial" or "independent"."""
        return self.variant.options["exposure"]

    def _read(self, data: Any, read: Reader) -> Inputs:
        return MeasuredInputs.read(self.errors, self.formula, data, read)
