"""The spatial lag model."""

from typing import ClassVar

from bayesar.api.model import Model
from bayesar.variants.gaussian.amle import fit_amle
from bayesar.variants.gaussian.qmle import fit_qmle
from bayesar.variants.gaussian.qsm import fit_qsm, fit_qsm_improved
from bayesar.variants.gaussian.root import fit_root
from bayesar.variants.gaussian.sgd import fit_2sls_sgd, fit_sgd
from bayesar.variants.gaussian.two_stage import fit_2sls


class SAR(Model):
    """y = rho W y + X beta + e, with independent errors of variance sigma2."""

    _equation = "y = rho W y + X beta + e"
    _spatial = ("rho",)
    _families = ("normal", "t")
    _methods: ClassVar = {
        "qmle": fit_qmle,
        "qsm": fit_qsm,
        "qsm_improved": fit_qsm_improved,
        "amle": fit_amle,
        "2sls": fit_2sls,
        "root": fit_root,
        "sgd": fit_sgd,
        "2sls_sgd": fit_2sls_sgd,
    }
