"""The changes of variables by which NUTS samples SARg. They act on the whole parameter vector."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesar.linalg import Array
from bayesar.linalg.spectral import Spectral
from bayesar.priors.joint import JointPrior
from bayesar.sampling.transforms import Pullback, usual_transforms
from bayesar.variants.sarg.polynomial import Basis
from bayesar.variants.sarg.prior import PolynomialPrior

#: Below this h, tanh(h) / h is one to rounding.
LEAST_FRACTION = 1e-6


@dataclass(frozen=True)
class Radial:
    """Maps any vector u to thetas that the prior allows, along rays from a point inside.

    The allowed coefficients c form a polytope. With h the fraction of the way to its boundary that
    anchor + u has gone, c = anchor + u tanh(h) / h. So every draw is positive definite, and where
    the posterior is far from the boundary the map changes almost nothing.
    """

    prior: PolynomialPrior
    anchor: Array

    @cached_property
    def faces(self) -> Array:
        """h is the largest element of faces @ u."""
        A, b = self.prior.constraints
        return -A / (A @ self.anchor - b)[:, None]

    def inverse(self, c: Array, furthest: float) -> Array:
        """Return the u for each row of c, but go no more than the `furthest` part of the way."""
        fraction = (
            ((c - self.anchor) @ self.faces.T).max(axis=-1, keepdims=True).clip(LEAST_FRACTION)
        )
        return (c - self.anchor) * np.arctanh(fraction.clip(max=furthest)) / fraction

    def __call__(self, x: Array) -> tuple[Array, float, Pullback]:
        m, to_theta = len(self.anchor), self.prior.basis.to_theta
        u = x[-m:]
        face = self.faces[self.faces.dot(u).argmax()]
        h = max(float(face.dot(u)), LEAST_FRACTION)
        tanh = math.tanh(h)
        shrink, y = np.float64(tanh / h), x.copy()
        y[-m:] = to_theta.dot(self.anchor + u * shrink)

        def pullback(gradient: Array) -> Array:
            in_c = gradient[-m:].dot(to_theta)
            in_h = (in_c.dot(u) + (m - 1) / shrink) * (1 - tanh * tanh - shrink) / h - 2 * tanh
            gradient[-m:] = in_c * shrink + face * in_h
            return gradient

        return y, (m - 1) * np.log(shrink) - 2 * (h + math.log1p(math.exp(-2 * h))), pullback


@dataclass(frozen=True)
class ScaledEndErrors:
    """Non-centres the coefficients along the eigenvectors at the two ends of the spectrum.

    Where p nears zero at an end, so must the error along that eigenvector, and without this the
    posterior would be a funnel. Each array has an entry for each end.
    """

    monomials: Array
    #: The rows of [X, Wy, y].
    rows: Array
    #: A change in the coefficients that lowers that end's error by one, and leaves the other's.
    moves: Array
    #: The error's variance is proportional to p / (slope p + offset), since other nodes fix it too.
    slope: Array
    offset: Array

    @staticmethod
    def of(spectral: Spectral, basis: Basis, prior: JointPrior, c: Array) -> "ScaledEndErrors":
        (nodes, rows), ends = spectral.forms, [0, -1]
        p, columns = basis.at(nodes) @ c, rows.shape[1] - 1
        unbounded = [not own.is_bounded for own in prior.intervals[:columns]]
        uncentre = usual_transforms(prior)[1].matrix[:columns, :columns][:, unbounded]
        system = np.vstack([rows[:, :-1] / np.sqrt(p)[:, None], prior.normal_part[0][:, :columns]])
        Q, U = np.linalg.qr(system @ uncentre)
        loadings, moves, leverage = Q[: len(p)][ends], np.zeros((2, columns)), np.zeros(2)
        for used in ([0, 1], [int(np.linalg.norm(loadings, axis=1).argmax())]):
            if np.linalg.eigvalsh(gram := loadings[used] @ loadings[used].T)[0] > 1e-8:
                inverse = np.linalg.inv(gram)
                moves[used] = (uncentre @ np.linalg.solve(U, loadings[used].T @ inverse)).T
                leverage[used] = np.minimum(1 / np.diag(inverse), 0.99)
                break
        monomials, moves = nodes[ends, None] ** basis.powers, moves / np.sqrt(p[ends, None])
        return ScaledEndErrors(monomials, rows[ends], moves, 1 - leverage, leverage * p[ends])

    def __call__(self, x: Array) -> tuple[Array, float, Pullback]:
        k, regressors = self.moves.shape[1], self.rows[:, :-1]
        p = self.monomials.dot(x[k:])
        pooled = self.slope * p + self.offset
        scale, errors = np.sqrt(p / pooled), self.rows[:, -1] - regressors.dot(x[:k])
        removed, y = 1 - scale, x.copy()
        y[:k] += (removed * errors).dot(self.moves)

        def pullback(gradient: Array) -> Array:
            in_moves = self.moves.dot(gradient[:k])
            gradient[:k] -= (removed * in_moves).dot(regressors)
            in_p = (1 - in_moves * errors * scale) * self.offset / (2 * p * pooled)
            gradient[k:] += in_p.dot(self.monomials)
            return gradient

        return y, np.log(scale[0] * scale[1]), pullback
