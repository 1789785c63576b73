"""All that differs between PyMC 5 with ArviZ 0.x, and PyMC 6 with ArviZ 1.x."""

from importlib.metadata import version
from typing import Any


def _major(package: str) -> int:
    return int(version(package).split(".")[0])


#: The method of an Op that gives its gradient.
GRADIENT_METHOD = "pullback" if _major("pytensor") >= 3 else "L_op"


def inference_data(groups: dict[str, dict], coords: dict, dims: dict, attrs: dict) -> Any:
    """An InferenceData, or from ArviZ 1 on a DataTree."""
    import arviz

    if _major("arviz") >= 1:
        idata = arviz.from_dict(groups, coords=coords, dims=dims)
    else:
        idata = arviz.from_dict(**groups, coords=coords, dims=dims)
    idata.posterior.attrs.update(attrs)
    return idata
