"""Correct the spread of a posterior whose likelihood is only a working one.

With S the covariance of the draws, H the likelihood's curvature and V the variance of its score,
the draws are stretched to the covariance S + S (V - H) S. Under flat priors that is the sandwich
S V S of Yang, Wang and He (2016), and a strong prior keeps its own width. V includes the covariance
between neighbours' scores, as in `gaussian.online`.
"""

import numpy as np

from bayesar.errors import InputError
from bayesar.estimation.equations import trace_shares
from bayesar.linalg import Array
from bayesar.linalg.curve import LogDetCurve
from bayesar.priors.joint import JointPrior
from bayesar.sampling.transforms import usual_transforms
from bayesar.variants.quantile.density import QuantileLikelihood

_DRAWS_FOR_CURVATURE = 1000
_NARROWEST = 0.05  # Of the unadjusted variance, in any direction.


def sandwich_adjusted(
    likelihood: QuantileLikelihood, prior: JointPrior, logdet: LogDetCurve, parameters: Array
) -> Array:
    """Stretch rows of parameters about their mean, on the real line so that they keep in bounds."""
    if len(parameters) < (least := 10 * parameters.shape[1]):
        raise InputError(f"Adjusting this posterior needs {least} draws. Take more.")
    bounds, uncentre = usual_transforms(prior)
    x = bounds.inverse(prior.centre(parameters))
    centre, root = x.mean(axis=0), np.linalg.cholesky(np.cov(x.T))

    # H and V are taken in the coordinates z, in which S is the identity.
    z = np.linalg.solve(root, (x - centre).T).T
    middle, log_slopes = np.transpose(
        [own.constrain(value) for own, value in zip(bounds.intervals, centre, strict=True)]
    )
    signs = [-1 if own.low == -np.inf and own.is_bounded else 1 for own in bounds.intervals]
    jacobian = uncentre.matrix * (signs * np.exp(log_slopes)) @ root
    some = slice(None, None, max(1, len(z) // _DRAWS_FOR_CURVATURE))
    scores = np.array([likelihood(row)[1] for row in parameters[some]])
    scores[:, -2] += logdet(parameters[some, -2], 1)
    regressors = np.column_stack([z[some], np.ones(len(scores))])
    H = -np.linalg.lstsq(regressors, scores @ jacobian)[0][:-1]
    V = _score_variance(likelihood, logdet, prior.uncentre(middle), jacobian)

    sizes, vectors = np.linalg.eigh(np.eye(len(root)) + V - (H + H.T) / 2)
    x = centre + z @ (vectors * np.sqrt(sizes.clip(_NARROWEST))) @ vectors.T @ root.T
    columns = [own.constrain(column)[0] for own, column in zip(bounds.intervals, x.T, strict=True)]
    return prior.uncentre(np.column_stack(columns))


def _score_variance(
    likelihood: QuantileLikelihood, logdet: LogDetCurve, at: Array, jacobian: Array
) -> Array:
    (rho, sigma), errors = at[-2:], likelihood.errors(at)[0]
    n, slopes = len(errors), likelihood.slopes(errors, sigma)
    diagonal = -logdet(rho, 1) / n * trace_shares(likelihood.engines["rho"].network)
    scores = np.vstack([-likelihood.errors.regressors * slopes, (-slopes * errors - 1) / sigma])
    scores[-2] -= diagonal
    between_neighbours = -logdet(rho, 2) - diagonal @ diagonal
    in_rho = np.outer(jacobian[-2], jacobian[-2])
    return n * np.cov(jacobian.T @ scores) + between_neighbours * in_rho
