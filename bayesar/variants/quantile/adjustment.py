"""Correct the spread of a posterior whose likelihood is only a working one.

With V the variance of the likelihood's score, H its expected curvature and P the prior's precision,
the draws are stretched to the covariance (H + P)^-1 (V + P) (H + P)^-1. Under flat priors that is
the sandwich of Yang, Wang and He (2016), and a strong prior keeps its own width. V includes the
covariance between neighbours' scores, as in `gaussian.online`.

Those authors take (H + P)^-1 from the covariance of the draws. That depends on the few units that
lie nearest the fit, and is too noisy for a skewed covariate or a small group. So H is estimated
here by a kernel, as it is for the point estimates.
"""

import numpy as np

from bayesar.errors import InputError
from bayesar.estimation.equations import ScoreTerms, trace_shares
from bayesar.linalg import Array
from bayesar.linalg.curve import LogDetCurve
from bayesar.priors.joint import JointPrior
from bayesar.sampling.transforms import usual_transforms
from bayesar.variants.quantile.density import QuantileLikelihood

_DRAWS_FOR_CURVATURE = 1000
#: In any direction, the least variance and the least H + P, as shares of the unadjusted ones.
_NARROWEST, _FLATTEST = 0.05, 0.05


def sandwich_adjusted(
    likelihood: QuantileLikelihood, prior: JointPrior, logdet: LogDetCurve, parameters: Array
) -> Array:
    """Stretch rows of parameters about their mean, on the real line so that they keep in bounds."""
    if len(parameters) < (least := 10 * parameters.shape[1]):
        raise InputError(f"Adjusting this posterior needs {least} draws. Take more.")
    bounds, uncentre = usual_transforms(prior)
    x = bounds.inverse(prior.centre(parameters))
    centre, root = x.mean(axis=0), np.linalg.cholesky(np.cov(x.T))

    # H, V and P are taken in the coordinates z, in which the draws' covariance is the identity.
    z = np.linalg.solve(root, (x - centre).T).T
    middle, log_slopes = np.transpose(
        [own.constrain(value) for own, value in zip(bounds.intervals, centre, strict=True)]
    )
    signs = [-1 if own.low == -np.inf and own.is_bounded else 1 for own in bounds.intervals]
    jacobian = uncentre.matrix * (signs * np.exp(log_slopes)) @ root

    # The draws' precision is the prior's less the slope of the likelihood's score across them.
    some = slice(None, None, max(1, len(z) // _DRAWS_FOR_CURVATURE))
    scores = np.array([likelihood(row)[1] for row in parameters[some]])
    scores[:, -2] += logdet(parameters[some, -2], 1)
    regressors = np.column_stack([z[some], np.ones(len(scores))])
    slope = np.linalg.lstsq(regressors, scores @ jacobian)[0][:-1]
    P = np.eye(len(root)) + (slope + slope.T) / 2

    H, V = _curvature_and_variance(likelihood, logdet, prior.uncentre(middle), jacobian)
    sizes, vectors = np.linalg.eigh(H + P)
    inverse = vectors / sizes.clip(_FLATTEST) @ vectors.T
    sizes, vectors = np.linalg.eigh(inverse @ (V + P) @ inverse)
    x = centre + z @ (vectors * np.sqrt(sizes.clip(_NARROWEST))) @ vectors.T @ root.T
    columns = [own.constrain(column)[0] for own, column in zip(bounds.intervals, x.T, strict=True)]
    return prior.uncentre(np.column_stack(columns))


def _curvature_and_variance(
    likelihood: QuantileLikelihood, logdet: LogDetCurve, at: Array, jacobian: Array
) -> tuple[Array, Array]:
    """Return H and V at these parameters, in the coordinates that `jacobian` maps to them."""
    (rho, sigma), errors = at[-2:], likelihood.errors(at)[0]
    n, regressors = len(errors), likelihood.errors.regressors.T
    # These terms are functions of the change in (beta, rho) from `at`, in units of sigma.
    rows = np.column_stack([-regressors, errors]) / sigma
    terms = ScoreTerms(regressors[:, None], rows[:, None], likelihood.tau)
    no_change = np.zeros(regressors.shape[1])
    by_rho, by_sigma = jacobian[-2:]

    mapped, densities = regressors @ jacobian[:-1], terms.shrunken_densities(no_change)
    H = mapped.T @ (densities * mapped) / sigma**2 - logdet(rho, 2) * np.outer(by_rho, by_rho)
    # At the maximum, the loss's slope is zero in beta, and in rho it offsets the log-determinant's.
    mixed = -logdet(rho, 1) / sigma * np.outer(by_rho, by_sigma)
    H += mixed + mixed.T + n / sigma**2 * np.outer(by_sigma, by_sigma)

    losses = -likelihood.slopes(errors, sigma) * errors
    scores = np.column_stack([terms.scores(no_change, fitted=True), losses - 1]) / sigma
    diagonal = -logdet(rho, 1) / n * trace_shares(likelihood.engines["rho"].network)
    scores[:, -2] -= diagonal
    between_neighbours = -logdet(rho, 2) - diagonal @ diagonal
    return H, n * np.cov((scores @ jacobian).T) + between_neighbours * np.outer(by_rho, by_rho)
