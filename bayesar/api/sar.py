"""The models with independent errors: SAR, SEM and SARAR, and OLS and SLX beside them."""

from typing import Any

from scipy import sparse

from bayesar.api.model import Model
from bayesar.errors import InputError
from bayesar.inputs.response import FAMILIES
from bayesar.variants.base import Variant
from bayesar.variants.endogenous.variant import Endogenous
from bayesar.variants.gaussian.incomplete import IncompleteGaussian, IncompleteLinear
from bayesar.variants.gaussian.variant import Gaussian, WeightedGaussian
from bayesar.variants.limited.variant import Limited
from bayesar.variants.panel.variant import PanelRegression
from bayesar.variants.student.incomplete import IncompleteStudent
from bayesar.variants.student.variant import Student
from bayesar.variants.variance.variant import VarianceRegression

_FAMILIES: dict[str, type[Variant]] = {"normal": Gaussian, "t": Student}
_FOR_ALL: dict[tuple[str, ...], type[Variant]] = {
    ("normal", "case_weights"): WeightedGaussian,
    ("normal", "variance"): VarianceRegression,
    ("normal", "case_weights", "variance"): VarianceRegression,
    ("normal", "instruments"): Endogenous,
    ("normal", "case_weights", "instruments"): Endogenous,
    ("normal", "panel"): PanelRegression,
    ("normal", "missing", "panel"): PanelRegression,
}
_SPATIAL = _FOR_ALL | {
    ("normal", "missing"): IncompleteGaussian,
    ("t", "missing"): IncompleteStudent,
}
_WITH_LIMITED = _FAMILIES | dict.fromkeys(FAMILIES, Limited)
_ONE_PARAMETER = _SPATIAL | {(family, "missing"): Limited for family in FAMILIES}
_LINEAR = _FOR_ALL | {("normal", "missing"): IncompleteLinear}


class OLS(Model, spatial=(), variants=_FAMILIES):
    """The linear regression y = X beta + e, as a baseline for the spatial models.

    W serves for `diagnostics`, checks and any Durbin terms. The keywords are those of `SAR`.

    Examples
    --------
    >>> import bayesar as bs
    >>> tests = bs.OLS("CRIME ~ INC + HOVAL", *bs.datasets.columbus()).estimate().diagnostics()
    """

    variants_with = _LINEAR


class SLX(Model, spatial=(), variants=_FAMILIES):
    """The regression on the covariates and their spatial lags: y = X beta + W X gamma + e.

    `durbin` may list the terms to lag, which by default are all. The other keywords are those of
    `SAR`.
    """

    variants_with = _LINEAR

    def __init__(
        self, formula: str, data: Any, W: Any, *, durbin: Any = True, **keywords: Any
    ) -> None:
        super().__init__(formula, data, W, durbin=durbin, **keywords)
        if not self.variant.inputs.durbin_terms:
            raise InputError("SLX needs a covariate to lag: name one in durbin=, or use OLS.")


class SAR(Model, spatial=("rho",), variants=_WITH_LIMITED):
    """The spatial lag model: y = rho W y + X beta + e, with independent errors e."""

    variants_with = _ONE_PARAMETER


class SEM(Model, spatial=("lam",), variants=_WITH_LIMITED):
    """The spatial error model: y = X beta + u, with u = lam W u + e."""

    variants_with = _ONE_PARAMETER


class SARAR(Model, spatial=("rho", "lam"), variants=_FAMILIES):
    """The model with both: y = rho W y + X beta + u, with u = lam M u + e.

    `M` is read, matched and standardised like `W`, and is `W` if it is left out. The other keywords
    are those of `SAR`.
    """

    variants_with = _SPATIAL

    def __init__(self, formula: str, data: Any, W: Any, M: Any = None, **keywords: Any) -> None:
        super().__init__(formula, data, W, M=M, **keywords)

    @property
    def M(self) -> sparse.csr_array:
        """The disturbances' weights in use, in the order of the data."""
        return self.variant.inputs.weights.get("M", self.W)
