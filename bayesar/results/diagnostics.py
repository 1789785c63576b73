"""The table of specification tests that apply to an estimate, and what they point to."""

from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import pandas as pd

from bayesar.analysis.variance_columns import CURES
from bayesar.errors import InputError
from bayesar.estimation.problem import Fit, Point
from bayesar.estimation.regression import NormalRegression
from bayesar.inputs.prepare import Inputs
from bayesar.linalg.qr import independent_columns, r_factor
from bayesar.results.panel import panel_tests
from bayesar.results.tables import noted, tail
from bayesar.variants.base import Variant
from bayesar.variants.gaussian.two_stage import WEAK, Instruments
from bayesar.variants.panel.variant import PanelRegression
from bayesar.variants.specification import instrumental, least_squares, likelihood
from bayesar.variants.specification.statistic import Statistic
from bayesar.variants.specification.variances import breusch_pagan, signs_of_unequal_variances

_Tests = dict[str, Statistic | None]

#: What it means that a test rejects, and that it does not.
_MEANINGS = {
    "lr": (
        "the model fits better than least squares",
        "the model fits no better than least squares",
    ),
    "hausman": (
        "the error model's coefficients differ from least squares, so a lag or a covariate may be "
        "missing",
        "the coefficients agree with least squares",
    ),
    "lm_error": (
        "the errors are spatially dependent, so try a model with lam",
        "there is no sign of dependence left in the errors",
    ),
    "common_factor": (
        "the Durbin model does not reduce to the error model",
        "the simpler error model, SEM, would do",
    ),
    "overidentification": (
        "some instruments are related to the errors, or belong in the model",
        "there is no sign that an instrument is invalid",
    ),
}


def diagnostics(
    title: str, variant: Variant, method: str, fit: Fit, values: Mapping[str, float], alpha: float
) -> pd.DataFrame:
    tail(alpha)
    if isinstance(variant, PanelRegression):
        return _of_a_panel(title, variant, alpha)
    if (regression := variant.normal_regression(values)) is None:
        raise InputError(
            "The tests are for OLS, SLX, SAR, SEM and SARAR, with family='normal' and with no "
            "outcomes under missing='integrate'. Fit one of those, or use sample().check()."
        )
    problem, robust = regression.problem, fit.cov_type == "robust"
    if not problem.engine.network.W.nnz:
        raise InputError("W has no links, so there is no spatial dependence to test for.")
    if by_instruments := "2sls" in method and bool(problem.endogenous or "rho" in problem.engines):
        tests, notes = _after_instruments(regression, fit.point, robust)
    elif problem.engines:
        tests, notes = _after_a_spatial_fit(regression, variant.inputs)
        notes += ["The tests of the spatial model are at the QMLE."] * (method != "qmle")
    else:
        tests, notes = _after_least_squares(regression, fit.point)
    tests["breusch_pagan"] = breusch_pagan(regression, fit.point)
    found = {name: test for name, test in tests.items() if test}
    rejected = {name: test.p_value < alpha for name, test in found.items()}

    if "moran" in found:
        findings = [_model_pointed_to(found, alpha, bool(variant.inputs.durbin_terms))]
    else:
        findings = [_MEANINGS[k][not rejected[k]] for k in found if k in _MEANINGS]
    if any(test.statistic < 2 * WEAK for name, test in found.items() if name.endswith("_f")):
        findings.append("the instruments are weak")
    if unequal := rejected.get("breusch_pagan", False):
        findings.append("the variances are unequal")
    signs = signs_of_unequal_variances(regression, problem.errors(fit.point))
    if (unequal or signs) and not (robust and by_instruments):
        notes.append("The other tests assume equal variances.")
    if not robust:
        notes += signs or [CURES] * unequal
    return _table(found, title, findings, notes, alpha)


def _table(
    tests: Mapping[str, Statistic], title: str, findings: list[str], notes: list[str], alpha: float
) -> pd.DataFrame:
    verdict = f"At the {100 * alpha:g}% level, {'; '.join(findings) or 'no test rejects'}."
    table = pd.DataFrame(map(asdict, tests.values()), pd.Index(list(tests), name="test"))
    return noted(table.astype(float), [title, verdict, *notes])


def _of_a_panel(title: str, variant: PanelRegression, alpha: float) -> pd.DataFrame:
    tests, notes = panel_tests(variant)
    found = {name: test for name, test in tests.items() if test}
    findings = (
        [_model_pointed_to(found, alpha, bool(variant.inputs.durbin_terms))]
        if "lm_lag" in found
        else []
    )
    meanings = {
        "lr": _MEANINGS["lr"],
        "hausman": (
            "the units' effects are related to the covariates, so use fixed effects",
            "there is no sign that random effects are wrong",
        ),
    }
    findings += [meanings[k][found[k].p_value >= alpha] for k in found if k in meanings]
    return _table(found, title, findings, notes, alpha)


def _after_least_squares(regression: NormalRegression, point: Point) -> tuple[_Tests, list[str]]:
    moran, z = least_squares.morans_test(regression.problem, point)
    tests: _Tests = {"moran": moran, **least_squares.multiplier_tests(regression.problem, point)}
    notes = [f"Moran's I is {z:.2f} SDs from its mean, and its p-value is two-sided."]
    if "lm_sarma" not in tests:
        notes.append("With these covariates a lag cannot be told from dependent errors.")
    return tests, notes


def _model_pointed_to(tests: Mapping[str, Statistic], alpha: float, durbin: bool) -> str:
    """Follow the rule of Anselin (2005): the plain tests first, and then their robust forms."""
    error, lag = tests["lm_error"].p_value < alpha, tests["lm_lag"].p_value < alpha
    models = {"lag": "the lag model, SAR", "error": "the error model, SEM"}
    if durbin:
        models = {kind: f"{name}, with the same Durbin terms" for kind, name in models.items()}
    if not (error or lag):
        if "moran" in tests and tests["moran"].p_value < alpha:
            return "only Moran's I finds spatial dependence, so the evidence for it is slight"
        return f"the tests find no {'further ' * durbin}spatial dependence, so this model would do"
    if error != lag:
        return f"the tests point to {models['lag' if lag else 'error']}"
    if "lm_sarma" not in tests:
        return "there is spatial dependence, of either kind"
    robust = {kind: tests[f"robust_lm_{kind}"] for kind in models}
    stronger = models[max(robust, key=lambda kind: robust[kind].statistic)]
    return [
        f"there is spatial dependence, and the robust tests lean to {stronger}, but do not decide",
        f"the robust tests point to {stronger}",
        f"both robust tests reject, so try SARAR{' or Durbin terms' * (not durbin)}; the stronger "
        f"is for {stronger}",
    ][int(np.sum([test.p_value < alpha for test in robust.values()]))]


def _after_a_spatial_fit(regression: NormalRegression, inputs: Inputs) -> tuple[_Tests, list[str]]:
    fitted, spatial = regression.maximise(regression.problem), list(regression.problem.engines)
    tests: _Tests = {"lr": likelihood.likelihood_ratio(regression, fitted)}
    notes = [f"lr tests {' = '.join(spatial)} = 0, with the same covariates."]
    if spatial == ["lam"]:
        tests["hausman"] = likelihood.hausman(fitted)
    if spatial != ["rho"]:
        return tests, notes
    if found := likelihood.remaining_dependence(regression, fitted):
        tests["lm_error"], error = found
        notes += [f"Estimated traces leave about {error:.1%} of error in lm_error."] * bool(error)
    else:
        notes.append("With these covariates, dependence in the errors cannot be told from the lag.")
    if inputs.durbin_terms:
        own = inputs.formula_labels
        if _lags_everything(regression, len(own)):
            tests["common_factor"] = likelihood.common_factor(regression, len(own))
        else:
            notes.append("The common-factor test needs the lag of every covariate: durbin=True.")
    return tests, notes


def _lags_everything(regression: NormalRegression, columns: int) -> bool:
    """Whether X and the row sums of W span the lags of the first `columns` of X."""
    X, W = regression.problem.X, regression.problem.engine.network.W
    kept = independent_columns(r_factor([X, W.sum(axis=1), W @ X[:, :columns]]))
    return max(kept) <= X.shape[1]


def _after_instruments(
    regression: NormalRegression, point: Point, robust: bool
) -> tuple[_Tests, list[str]]:
    instruments = Instruments.of(regression.problem.rescaled)
    tests: _Tests = {
        "first_stage_f": instrumental.first_stage_f(instruments),
        "conditional_f": instrumental.conditional_f(instruments),
        "overidentification": instrumental.overidentification(instruments, point, robust),
    }
    if "lam" not in regression.problem.engines:
        tests["lm_error"] = instrumental.dependence_after_2sls(instruments, point, robust)
    notes = [f"{instruments.strengths_in_words} It assumes independent errors of equal variance."]
    if not tests["overidentification"]:
        notes.append("There are just enough instruments, so their validity cannot be tested.")
    return tests, notes
