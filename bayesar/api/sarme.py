"""The lag model with covariates that are seen with error."""

from typing import Any

from bayesar.api.model import Model
from bayesar.errors import unknown
from bayesar.inputs.prepare import Inputs
from bayesar.variants.base import Reader
from bayesar.variants.sarme.variant import MeasuredInputs, MeasurementError, default_exposure

_EXPOSURES = ("spatial", "independent")


class SARME(Model, variants={"normal": MeasurementError}):
    """y = rho W y + X beta + e, where some columns of X are latent, and seen with error.

    `errors` is a `KnownError`, `ErrorPrior`, `Replicates`, `Validation` or `Homophily`. In the
    posterior the true values are a regression on the exact covariates, plus a remainder that
    `exposure` makes "spatial" or "independent". The default is "spatial", except under `Homophily`.
    The other keywords are those of `SAR`, but for `family`.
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
        return self.variant.options["exposure"]

    def _read(self, data: Any, read: Reader) -> Inputs:
        return MeasuredInputs.read(self.errors, self.formula, data, read)
