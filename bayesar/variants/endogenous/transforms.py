"""The coordinates that NUTS moves in, where covariates are endogenous.

The data fix the regression of y on x and v well, even if the instruments are weak: its slope on v,
kappa = corr sigma / tau, and the SD that it leaves, s = sigma sqrt(1 - corr^2). The posterior is a
curved ridge in corr and sigma, and a straight one in kappa and log s.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesar.linalg import Array
from bayesar.sampling.laplace import LaplaceApproximation, fit_laplace
from bayesar.sampling.mode_search import Mode
from bayesar.sampling.transforms import Pullback


@dataclass(frozen=True)
class ControlFunction:
    """Takes each kappa and log s to the logit of corr and to log sigma, which is the last value.

    That reading is exact for one covariate under the default priors. The map is valid for any.
    """

    #: The positions of each covariate's log tau and of its corr.
    positions: Sequence[tuple[int, int]]

    def __call__(self, x: Array) -> tuple[Array, float, Pullback]:
        y, log_s, log_jacobian, total, terms = x.copy(), x.item(-1), 0.0, 1.0, []
        for tau, corr in self.positions:
            log_ratio = max(min(x.item(tau) - log_s, 100.0), -100.0)
            ratio = math.exp(log_ratio)
            odds = x.item(corr) * ratio  # It is corr / sqrt(1 - corr^2).
            y[corr], root = 2 * math.asinh(odds), math.hypot(1, odds)
            log_jacobian, total = log_jacobian + log_ratio - math.log(root), total + odds * odds
            terms.append((tau, corr, ratio, odds, root))
        y[-1] += math.log(total) / 2

        def pullback(gradient: Array) -> Array:
            in_sigma = gradient.item(-1)
            for tau, corr, ratio, odds, root in terms:
                in_odds = (2 * gradient.item(corr) - odds / root) / root + in_sigma * odds / total
                gradient[corr] = in_odds * ratio
                gradient[tau] += in_odds * odds + 1
                gradient[-1] -= in_odds * odds + 1
            return gradient

        return y, log_jacobian, pullback

    def inverse(self, y: Array) -> Array:
        x, (tau, corr) = y.copy(), np.transpose(self.positions)
        odds = np.sinh(y[corr] / 2)
        x[-1] -= np.log1p(odds @ odds) / 2
        x[corr] = odds * np.exp(x[-1] - y[tau])
        return x

    def applied_to(self, mode: Mode) -> Mode:
        """Return the same mode in these coordinates."""
        centre, density = mode.laplace.centre, mode.density.preceded_by(self)
        steps = [
            self.inverse(centre + b / 2) - self.inverse(centre - b / 2) for b in mode.laplace.root.T
        ]
        laplace = fit_laplace(
            density, LaplaceApproximation(self.inverse(centre), np.transpose(steps))
        )
        return replace(mode, density=density, laplace=laplace, estimate=self.inverse(mode.estimate))
