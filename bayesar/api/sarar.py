"""The models with autoregressive disturbances."""

from typing import Any, ClassVar

from scipy import sparse

from bayesar.api.model import Model
from bayesar.variants.gaussian.gs2sls import fit_gs2sls
from bayesar.variants.gaussian.mme import fit_mme
from bayesar.variants.gaussian.qmle import fit_qmle
from bayesar.variants.gaussian.root import fit_root
from bayesar.variants.gaussian.root_initial import fit_root_initial
from bayesar.variants.gaussian.sgd import fit_sgd


class SEM(Model):
    """The spatial error model: y = X beta + u, u = lam W u + e."""

    _equation = "y = X beta + u, with u = lam W u + e"
    _spatial = ("lam",)
    _families = ("normal", "t")
    _methods: ClassVar = {"qmle": fit_qmle, "root": fit_root, "sgd": fit_sgd}


class SARAR(Model):
    """y = rho W y + X beta + u, u = lam M u + e.

    `M` is read, matched and standardised like `W`, and is `W` if it is left out. The other keywords
    are those of `SAR`.
    """

    _equation = "y = rho W y + X beta + u, with u = lam M u + e"
    _spatial = ("rho", "lam")
    _families = ("normal", "t")
    _methods: ClassVar = {
        "qmle": fit_qmle,
        "root_initial": fit_root_initial,
        "root": fit_root,
        "mme": fit_mme,
        "gs2sls": fit_gs2sls,
    }

    def __init__(self, formula: str, data: Any, W: Any, M: Any = None, **keywords: Any) -> None:
        super().__init__(formula, data, W, M=M, **keywords)

    @property
    def M(self) -> sparse.csr_array:
        """The disturbances' weights in use, in the order of the data."""
        return self._inputs.weights.get("M", self.W)
