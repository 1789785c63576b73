"""The changes of variables by which NUTS samples SARME. They act on the whole vector."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from bayesar.linalg import Array
from bayesar.sampling.mode_search import Mode
from bayesar.sampling.transforms import Pullback
from bayesar.variants.sarme.exposure import Exposure
from bayesar.variants.sarme.prior import Correlations
from bayesar.variants.sarme.true_covariates import TrueCovariates

#: Where a ridge's highest point is found, in SDs along it, and where the curve through those bends.
_STATIONS = 2 * np.sinh(np.arange(-7, 8) * 0.45)
_KNOTS = np.append(-60, _STATIONS[1:-1])
_SHARPNESS = 2 / np.gradient(_STATIONS)[:-1]
_NEGLIGIBLE = 25.0  # In log-density below the mode.


@dataclass(frozen=True)
class ToCorrelations:
    """Maps real numbers to a correlation matrix's entries.

    They fill a lower triangle with ones on its diagonal, whose rows, once normalised, are the
    Cholesky factor.
    """

    block: Correlations
    positions: slice

    def __call__(self, x: Array) -> tuple[Array, float, Pullback]:
        if self.block.d == 2:
            return self._single(x)
        d, above, y = self.block.d, self.block.above, x.copy()
        triangle = np.eye(d)
        triangle.T[above] = x[self.positions]
        lengths = np.sqrt((triangle * triangle).sum(axis=1, keepdims=True))
        factor = triangle / lengths
        y[self.positions] = factor.dot(factor.T)[above]

        def pullback(gradient: Array) -> Array:
            in_matrix = np.zeros((d, d))
            in_matrix[above] = gradient[self.positions]
            in_factor = (in_matrix + in_matrix.T).dot(factor)
            along = (in_factor * factor).sum(axis=1, keepdims=True) + d + 1
            gradient[self.positions] = ((in_factor - along * factor) / lengths).T[above]
            return gradient

        return y, -(d + 1) * np.log(lengths).sum(), pullback

    def _single(self, x: Array) -> tuple[Array, float, Pullback]:
        """Do the same for one correlation, in Python's floats, which are several times quicker."""
        j, y = self.positions.start, x.copy()
        shrink = 1 / math.hypot(1, u := x.item(j))
        y[j] = u * shrink

        def pullback(gradient: Array) -> Array:
            gradient[j] = (gradient.item(j) * shrink - 3 * u) * shrink**2
            return gradient

        return y, -1.5 * math.log1p(u * u), pullback


@dataclass(frozen=True)
class NonCentredLatents:
    """Takes (x, z) to (x, w), with w = mean + scale z.

    The mean and the log of the scale are those of w given the parameters, to first order in x. So
    z is nearly standard normal, and nearly independent of x.
    """

    #: Times (x, 1), this gives all the means and then the logs of the scales.
    slopes: Array

    @staticmethod
    def of(exposure: Exposure, guide: Mode) -> "NonCentredLatents":
        centre, root = guide.laplace.centre, guide.laplace.root
        points = centre + np.vstack([0 * centre, root.T, -root.T])
        state = TrueCovariates(exposure, guide.density.draws(points))
        moments = state.mean_w, -np.log(state.precision_diagonal) / 2
        values = np.hstack([part.T.reshape(len(points), -1) for part in moments])
        first, ahead, behind = np.split(values, [1, len(centre) + 1])
        slopes = np.linalg.solve(root.T, (ahead - behind) / 2)
        return NonCentredLatents(np.vstack([slopes, first - centre @ slopes]))

    def __call__(self, x: Array) -> tuple[Array, float, Pullback]:
        if len(x) == (k := len(self.slopes) - 1):  # Only the parameters are wanted.
            return x, 0.0, np.asarray
        mean, log_scale = (x[:k].dot(self.slopes[:k]) + self.slopes[k]).reshape(2, -1)
        noise = (scale := np.exp(log_scale)) * x[k:]

        def pullback(gradient: Array) -> Array:
            in_w = gradient[k:]
            gradient[:k] += self.slopes[:k].dot(np.concatenate([in_w, in_w * noise + 1]))
            in_w *= scale
            return gradient

        return np.concatenate([x[:k], mean + noise]), log_scale.sum(), pullback


@dataclass(frozen=True)
class AlongRidges:
    """Straightens a posterior that lies along thin, curved ridges.

    With t the position along a ridge, x is moved by a smooth function of t that follows the ridge
    and leaves t as it is. That is a shear, so its Jacobian is one.
    """

    rows: Array
    knots: Array
    bend: Array
    offset: Array

    @staticmethod
    def of(mode: Mode, ridges: Array) -> "AlongRidges":
        """Each row of `ridges` is a combination of x that rises all along one ridge."""
        centre, root = mode.laplace.centre, mode.laplace.root
        ridges = ridges / np.linalg.norm(ridges @ root, axis=1)[:, None]
        across = root @ linalg.null_space(ridges @ root)
        ramps = np.logaddexp(0, (_STATIONS[:, None] - _KNOTS) * _SHARPNESS)
        ramps = np.column_stack([ramps, np.ones_like(_STATIONS)])
        directions = (root @ np.linalg.pinv(ridges @ root)).T
        bends = [across @ np.linalg.solve(ramps, _ridge(mode, v, across)).T for v in directions]
        rows = np.kron(ridges, _SHARPNESS[:, None])
        knots = rows @ centre + np.tile(_KNOTS * _SHARPNESS, len(ridges))
        offset = np.sum([bend[:, -1] for bend in bends], axis=0)
        return AlongRidges(rows, knots, np.hstack([bend[:, :-1] for bend in bends]), offset)

    def __call__(self, x: Array) -> tuple[Array, float, Pullback]:
        ramps = np.logaddexp(0, t := self.rows.dot(x) - self.knots)

        def pullback(gradient: Array) -> Array:
            return gradient + (gradient.dot(self.bend) * np.exp(t - ramps)).dot(self.rows)

        return x + self.bend.dot(ramps) + self.offset, 0.0, pullback


def _ridge(mode: Mode, along: Array, across: Array) -> Array:
    """Return the highest point at each station, in the coordinates `across`."""

    def depth(y: Array, x: Array) -> tuple[float, Array]:
        height, gradient = mode.density(x + across @ y)
        return (-height, -gradient @ across) if np.isfinite(height) else (1e300, 0 * y)

    centre, middle = mode.laplace.centre, len(_STATIONS) // 2
    points, peak = np.zeros((len(_STATIONS), across.shape[1])), mode.density(centre)[0]
    for side in (1, -1):
        drop = 0.0
        for k in middle + side * np.arange(1, middle + 1):
            last, before = k - side, k - 2 * side
            slope = (points[last] - points[before]) / (_STATIONS[last] - _STATIONS[before])
            points[k] = points[last] + slope * (_STATIONS[k] - _STATIONS[last])
            if drop < _NEGLIGIBLE:
                at, options = (centre + _STATIONS[k] * along,), {"maxiter": 40}
                found = optimize.minimize(depth, points[k], at, jac=True, tol=0.05, options=options)
                points[k], drop = found.x, found.fun + peak
    return points
