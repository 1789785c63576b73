"""Bayesian spatial autoregressive models in PyMC, beside their frequentist estimators.

The names here are the public interface. Subpackages are private, but for `datasets` and `simulate`.
"""

from typing import TYPE_CHECKING, Any

from bayesar import datasets, simulate
from bayesar.api.comparison import compare
from bayesar.api.prior_study import prior_grid
from bayesar.api.quantile import QuantileSAR
from bayesar.api.sar import SAR
from bayesar.api.sarar import SARAR, SEM
from bayesar.api.sarg import SARg
from bayesar.api.sarme import SARME
from bayesar.api.saved import load
from bayesar.api.stream import Stream
from bayesar.bayes.logdet import LogDet
from bayesar.errors import BayesarWarning, InputError
from bayesar.inputs.error_sources import ErrorPrior, KnownError, Replicates, Validation
from bayesar.inputs.latent import Homophily
from bayesar.inputs.weights.reading import read_gwt

if TYPE_CHECKING:
    from bayesar.bayes.distribution import SARNormal

__version__ = "0.1.0"
__all__ = [
    "SAR",
    "SARAR",
    "SARME",
    "SEM",
    "BayesarWarning",
    "ErrorPrior",
    "Homophily",
    "InputError",
    "KnownError",
    "LogDet",
    "QuantileSAR",
    "Replicates",
    "SARNormal",
    "SARg",
    "Stream",
    "Validation",
    "compare",
    "datasets",
    "load",
    "prior_grid",
    "read_gwt",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name == "SARNormal":  # It needs PyMC, which takes seconds to import.
        from bayesar.bayes.distribution import SARNormal

        return SARNormal
    raise AttributeError(f"module 'bayesar' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
