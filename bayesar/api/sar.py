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
    """The linear regression, by ordinary least squares (OLS), as a baseline for spatial models.

        y = X beta + e

    The errors e are independent, with variance sigma2. W serves only for the specification tests,
    the predictive checks and any Durbin terms. With normal errors the default estimator is "ols".
    The model has a posterior too.

    The arguments are those that all models share. They are described under `Model`, and `help`
    shows them below, under `__init__`.

    References
    ----------
    Anselin, Bera, Florax and Yoon (1996), *Simple diagnostic tests for spatial dependence*.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.columbus()
    >>> tests = bs.OLS("CRIME ~ INC + HOVAL", data, W).estimate().diagnostics()
    >>> print(tests.loc["moran", "statistic"].round(3))
    0.212
    """

    variants_with = _LINEAR


class SLX(Model, spatial=(), variants=_FAMILIES):
    """The regression on the covariates and their spatial lags (SLX, the spatial lag of X).

        y = X beta + W X gamma + e

    The errors e are independent, with variance sigma2. With normal errors the default estimator is
    "ols".

    Parameters
    ----------
    formula, data, W
        The formula, the table of units and the spatial weights, as in `Model`.
    durbin : bool or list of str
        The terms to lag. By default they are all but the intercept.
    **keywords
        The keywords that all models share, such as `priors` and `ids`. They are described under
        `Model`, and by `help(bayesar.SAR)`.

    References
    ----------
    LeSage and Pace, *Introduction to Spatial Econometrics*.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.columbus()
    >>> list(bs.SLX("CRIME ~ INC + HOVAL", data, W, durbin=["INC"]).estimate().params.index)
    ['beta[Intercept]', 'beta[INC]', 'beta[HOVAL]', 'gamma[INC]', 'sigma2']
    """

    variants_with = _LINEAR

    def __init__(
        self, formula: str, data: Any, W: Any, *, durbin: Any = True, **keywords: Any
    ) -> None:
        super().__init__(formula, data, W, durbin=durbin, **keywords)
        if not self.variant.inputs.durbin_terms:
            raise InputError("SLX needs a covariate to lag: name one in durbin=, or use OLS.")


class SAR(Model, spatial=("rho",), variants=_WITH_LIMITED):
    """The spatial autoregressive (SAR) or lag model: outcomes depend on the neighbours' outcomes.

        y = rho W y + X beta + e

    The errors e are independent, with variance sigma2. The parameters are labelled `rho`,
    `beta[term]` and `sigma2`. A change in one unit spreads to the others, so read a covariate's
    effect from the result's `impacts()`, and not from beta. `durbin=True` adds W X gamma, which
    gives the spatial Durbin model. The default estimator is quasi-maximum likelihood, "qmle".

    With `family="probit"`, `"logit"`, `"tobit"` or `"poisson"`, the equation holds for a latent z
    in place of y. For probit, y is 1 where z is positive. For logit, z is the log odds that y is 1.
    For tobit, y is z censored at the limits in `censor`. For Poisson, y has the mean
    exp(z + offset). sigma is fixed at 1 for probit and logit. The only estimator for these families
    is expectation propagation, "ep", and their default sampler is "gibbs".

    The arguments are those that all models share. They are described under `Model`, and `help`
    shows them below, under `__init__`.

    References
    ----------
    LeSage and Pace, *Introduction to Spatial Econometrics*.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.columbus()
    >>> model = bs.SAR("CRIME ~ INC + HOVAL", data, W)
    >>> print(model.estimate().params.round(2).to_string())
    rho                 0.40
    beta[Intercept]    46.85
    beta[INC]          -1.07
    beta[HOVAL]        -0.27
    sigma2             99.16
    >>> post = model.sample(sampler="direct", seed=1, progressbar=False)
    >>> print(post.summary().loc["rho", "mean"].round(1))
    0.4
    """

    variants_with = _ONE_PARAMETER


class SEM(Model, spatial=("lam",), variants=_WITH_LIMITED):
    """The spatial error model (SEM): disturbances depend on the neighbours' disturbances.

        y = X beta + u,    u = lam W u + e

    The errors e are independent, with variance sigma2. The parameters are labelled `lam`,
    `beta[term]` and `sigma2`. `durbin=True` adds W X gamma, which gives the spatial Durbin error
    model. The default estimator is quasi-maximum likelihood, "qmle".

    With `family="probit"`, `"logit"`, `"tobit"` or `"poisson"`, the equation holds for a latent z
    in place of y, as `SAR` describes.

    The arguments are those that all models share. They are described under `Model`, and `help`
    shows them below, under `__init__`.

    References
    ----------
    LeSage and Pace, *Introduction to Spatial Econometrics*.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.columbus()
    >>> print(bs.SEM("CRIME ~ INC + HOVAL", data, W).estimate().params["lam"].round(2))
    0.52
    """

    variants_with = _ONE_PARAMETER


class SARAR(Model, spatial=("rho", "lam"), variants=_FAMILIES):
    """The spatial autoregressive model with autoregressive disturbances (SARAR).

        y = rho W y + X beta + u,    u = lam M u + e

    The errors e are independent, with variance sigma2. The default estimator is quasi-maximum
    likelihood, "qmle". When M is W, the posterior can have two modes, with rho and lam roughly
    swapped. `sample` searches for them.

    Parameters
    ----------
    formula, data, W
        The formula, the table of units and the spatial weights, as in `Model`.
    M : weights or str, optional
        The disturbances' weights, which are read, matched and standardised like W. By default they
        are W.
    **keywords
        The keywords that all models share, such as `priors` and `ids`. They are described under
        `Model`, and by `help(bayesar.SAR)`.

    References
    ----------
    Jin and Lee, *Asymptotically efficient root estimators for spatial autoregressive models with
    spatial autoregressive disturbances*. Their lambda is `rho` here, and their rho is `lam`.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.columbus()
    >>> fit = bs.SARAR("CRIME ~ INC + HOVAL", data, W).estimate()
    >>> fit.params[["rho", "lam"]].round(2).to_dict()
    {'rho': 0.35, 'lam': 0.13}
    """

    variants_with = _SPATIAL

    def __init__(self, formula: str, data: Any, W: Any, M: Any = None, **keywords: Any) -> None:
        super().__init__(formula, data, W, M=M, **keywords)

    @property
    def M(self) -> sparse.csr_array:
        """The disturbances' weights in use, in the order of the data."""
        return self.variant.inputs.weights.get("M", self.W)
