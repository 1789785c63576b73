"""All that differs between PyMC 5 with ArviZ 0.x, and PyMC 6 with ArviZ 1.x."""

import traceback
import warnings
from importlib.metadata import version
from typing import Any

from bayesar.errors import warn

# ArviZ 0.x announces its successor when it is imported, and Python 3.11 cannot install that.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)
# ArviZ 1 still uses a name that xarray has deprecated, which no user can mend.
warnings.filterwarnings("ignore", r"DataTree\.ds is deprecated", FutureWarning, "arviz")


def major_version(package: str) -> int:
    return int(version(package).split(".")[0])


#: The method of an Op that gives its gradient.
GRADIENT_METHOD = "pullback" if major_version("pytensor") >= 3 else "L_op"


def inference_data(groups: dict[str, Any]) -> Any:
    """Gather xarray Datasets in an InferenceData, or from ArviZ 1 on in a DataTree."""
    if major_version("arviz") >= 1:
        import xarray

        return xarray.DataTree.from_dict(groups)
    import arviz

    return arviz.InferenceData(**groups)


def power_scaling(groups: dict[str, Any], part: str) -> Any:
    """Return ArviZ's sensitivity of the posterior to the "prior" or to the "likelihood"."""
    import arviz

    idata = inference_data(groups)
    return (
        arviz.psense(idata, group=part)
        if major_version("arviz") >= 1
        else arviz.psens(idata, component=part)
    )


def protect_observed(model: Any) -> Any:
    """Keep a model usable after `pm.sample_posterior_predictive`.

    In PyMC 5 that function adds to the model's own list of observed variables with `+=`, and the
    repeats then break every later log-density. With this list, `+=` makes a new one.
    """
    if major_version("pymc") < 6:
        from pymc.util import treelist

        class ObservedVariables(treelist):
            def __iadd__(self, more: list) -> list:
                return [*self, *more]

        model.observed_RVs = ObservedVariables(model.observed_RVs)
    return model


def warn_if_drawn_for_a_posterior(name: str) -> None:
    """Warn if a variable is drawn from its prior within `pm.sample_posterior_predictive`.

    PyMC 5 does that, and only logs it, to the children of a variable that `pm.do` has set. The
    coefficients are children of rho, since the intercept's default prior depends on it.
    """
    callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(None))
    if "sample_posterior_predictive" in callers:
        warn(
            f"PyMC is drawing {name!r} from its prior, and not from the posterior. If that is "
            "because pm.do has set rho, pass it make_interventions_shared=False."
        )
