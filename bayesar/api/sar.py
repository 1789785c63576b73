"""The models with independent errors: SAR, SEM and SARAR."""

from typing import Any

from scipy import sparse

from bayesar.api.model import Model
from bayesar.variants.gaussian.incomplete import IncompleteGaussian
from bayesar.variants.gaussian.variant import Gaussian
from bayesar.variants.student.incomplete import IncompleteStudent
from bayesar.variants.student.variant import Student

_FAMILIES = {"normal": Gaussian, "t": Student}
_INCOMPLETE = {"normal": IncompleteGaussian, "t": IncompleteStudent}


class SAR(Model, spatial=("rho",), variants=_FAMILIES):
    """The spatial lag model: y = rho W y + X beta + e, with independent errors e."""

    incomplete_variants = _INCOMPLETE


class SEM(Model, spatial=("lam",), variants=_FAMILIES):
    """The spatial error model: y = X beta + u, with u = lam W u + e."""

    incomplete_variants = _INCOMPLETE


class SARAR(Model, spatial=("rho", "lam"), variants=_FAMILIES):
    """The model with both: y = rho W y + X beta + u, with u = lam M u + e.

    `M` is read, matched and standardised like `W`, and is `W` if it is left out. The other keywords
    are those of `SAR`.
    """

    incomplete_variants = _INCOMPLETE

    def __init__(self, formula: str, data: Any, W: Any, M: Any = None, **keywords: Any) -> None:
        super().__init__(formula, data, W, M=M, **keywords)

    @property
    def M(self) -> sparse.csr_array:
        """The disturbances' weights in use, in the order of the data."""
        return self.variant.inputs.weights.get("M", self.W)
