"""Bayesian spatial autoregressive models in PyMC, beside their frequentist estimators.

The names here are the public interface. Subpackages are private, but for `datasets` and `simulate`.
"""

from typing import TYPE_CHECKING, Any

from bayesar import datasets, simulate
from bayesar.api.model import load
from bayesar.api.quantile import QuantileSAR
from bayesar.api.sar import OLS, SAR, SARAR, SEM, SLX
from bayesar.api.sarg import SARg
from bayesar.api.sarme import SARME
from bayesar.api.stream import Stream
from bayesar.backend.logdet import LogDet
from bayesar.errors import BayesarWarning, InputError
from bayesar.inputs.panel_layout import Panel
from bayesar.inputs.weights.reading import read_gwt
from bayesar.results.posterior import compare
from bayesar.results.prior_study import prior_grid
from bayesar.results.side_by_side import table
from bayesar.variants.sarme.error_sources import ErrorPrior, KnownError, Replicates, Validation
from bayesar.variants.sarme.reading import Homophily

if TYPE_CHECKING:
    from bayesar.backend.distributions import SARgNormal, SARNormal, SARStudentT

__version__ = "0.2.0"
__all__ = [
    "OLS",
    "SAR",
    "SARAR",
    "SARME",
    "SEM",
    "SLX",
    "BayesarWarning",
    "ErrorPrior",
    "Homophily",
    "InputError",
    "KnownError",
    "LogDet",
    "Panel",
    "QuantileSAR",
    "Replicates",
    "SARNormal",
    "SARStudentT",
    "SARg",
    "SARgNormal",
    "Stream",
    "Validation",
    "compare",
    "datasets",
    "load",
    "prior_grid",
    "read_gwt",
    "simulate",
    "table",
]


def __getattr__(name: str) -> Any:
    if name in ("SARNormal", "SARStudentT", "SARgNormal"):  # PyMC takes seconds to import.
        from bayesar.backend import distributions

        return getattr(distributions, name)
    raise AttributeError(f"module 'bayesar' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
