"""Find the mode of SARME's posterior, and choose the coordinates that NUTS samples it in."""

from dataclasses import replace

import numpy as np

from bayesar.estimation.problem import Point
from bayesar.linalg import Array
from bayesar.linalg.qr import least_squares, r_factor
from bayesar.linalg.spectral import spectral_for
from bayesar.priors.defaults import partial_sds
from bayesar.sampling.density import LogPosterior
from bayesar.sampling.laplace import first_guess
from bayesar.sampling.mode_search import Mode
from bayesar.variants.sarme.density import IntegratedLikelihood
from bayesar.variants.sarme.exposure import Exposure
from bayesar.variants.sarme.me_qmle import LatentProblem
from bayesar.variants.sarme.prior import Correlations
from bayesar.variants.sarme.transforms import AlongRidges, ToCorrelations


def integrated_likelihood(exposure: Exposure) -> IntegratedLikelihood:
    engines = exposure.lag.engines
    spectral = spectral_for(engines["rho"], exposure.data) if exposure.spatial else None
    return IntegratedLikelihood(spectral, engines, exposure)


def find_mode(
    problem: LatentProblem, exposure: Exposure, start: tuple[str, Point], density: LogPosterior
) -> Mode:
    """`start` is the method and the value of a point estimate."""
    (method, point), prior, d = start, density.prior, exposure.measurement.d
    guess = first_guess(problem.lag, prior, point, _moment_estimates(problem, exposure))
    correlations = [ToCorrelations(Correlations(b.labels, d), k) for b, k in prior.block_positions]
    density = replace(density, transforms=correlations)
    mode = Mode.near(guess, method, density)
    if exposure.measurement.priors:
        # The data may fix only the total variances, so a larger error takes from the others.
        eye, at = np.eye(len(prior.labels)), exposure.positions
        ridges = eye[at["error_sd"]] - eye[at["tau"]] - eye[prior.labels.index("sigma")]
        mode = replace(mode, density=mode.density.preceded_by(AlongRidges.of(mode, ridges)))
    estimated = problem.lag.p + 2
    return replace(
        mode, estimate=np.append(guess.centre[:estimated], mode.laplace.centre[estimated:])
    )


def _moment_estimates(problem: LatentProblem, exposure: Exposure) -> dict[str, tuple[float, float]]:
    """Return a rough value and SD for each parameter of the exposure model."""
    measured, n, small = exposure.measurement.observed, problem.lag.n, problem.lag.n**-0.5
    alpha = least_squares(exposure.Z, measured)
    h = measured - exposure.Z @ alpha
    tau = np.sqrt(np.maximum(h.var(axis=0) - np.diag(problem.total) / n, h.var(axis=0) / 5))
    error_sd = np.sqrt(np.diag(problem.Delta))
    alpha_sds = np.outer(h.std(axis=0), small / partial_sds(r_factor([exposure.Z]), n))
    guesses: dict[str, tuple[Array | float, Array | float]] = {
        "tau": (tau, tau * small),
        "error_sd": (error_sd, error_sd * small),
        "shift": (exposure.removed_shift, error_sd * small),
        "alpha": (alpha.T.ravel(), alpha_sds.ravel()),
    }
    if exposure.spatial:
        lagged, bound = exposure.A.W @ h, exposure.A.bounds[1]
        kappa = np.sum(h * lagged, axis=0) / np.sum(lagged**2, axis=0)
        guesses["kappa"] = kappa.clip(-0.8 * bound, 0.8 * bound), bound * small
    return {
        label: (value, sd)
        for part, labels in exposure.parts.items()
        if labels
        for label, value, sd in np.broadcast(labels, *guesses.get(part, (0.0, small)))
    }
