"""SARg as a PyMC model: `estimators.sarg_likelihood` with the priors of `sarg_priors`.

The polynomial's coefficients c lie in a polytope, whose walls keep it positive. The real line is
mapped onto that along rays from a point inside: c = anchor + u tanh(h) / h, where h is the fraction
of the way to a wall that anchor + u has gone. So every draw is positive definite, and where the
posterior is far from the walls the map changes nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from bayesar.bayes.blocks import Kinds, Ranges, Regression, constrain, log_prior, prior_data
from bayesar.bayes.general import Values
from bayesar.bayes.laplace import Bell
from bayesar.bayes.op import logdet
from bayesar.bayes.program import Density, Program
from bayesar.bayes.sarg_priors import DEGREES_OF_FREEDOM, PolynomialPrior
from bayesar.bayes.target import Target
from bayesar.estimation.problem import Point
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.curve import Curve
from bayesar.linalg.spectral import Integrand
from bayesar.variants.sarg.concentrated import PolynomialProblem, ProfilePoint, integrand
from bayesar.variants.sarg.qmle import Search

_HOPELESS = 50.0  # In log-likelihood below the highest maximum.


@dataclass(frozen=True)
class PolynomialForm:
    kinds: Kinds

    def __call__(self, data: Mapping[str, Any], x: Any) -> Density:
        terms = data["anchor"].shape[0]
        regression, jacobian = constrain(data, x[:-terms])
        rho, u = regression[-1], x[-terms:]
        h = pt.maximum(pt.max(data["walls"] @ u), 1e-6)
        squeeze = pt.tanh(h) / h
        c = data["anchor"] + u * squeeze
        jacobian += (terms - 1) * pt.log(squeeze) - 2 * (h + pt.log1p(pt.exp(-2 * h)))

        # Where p nears zero at an end of the spectrum, so must the error there. The coefficients
        # are moved to scale that error with p, or the posterior would be a funnel.
        end_p = data["at_ends"] @ c
        scale = pt.sqrt(end_p / (data["end_slope"] * end_p + data["end_offset"]))
        end_errors = data["end_outcome"] - data["end_regressors"] @ regression
        regression += data["end_moves"] @ ((1 - scale) * end_errors)
        jacobian += pt.sum(pt.log(scale))

        errors = data["outcome"] - data["regressors"] @ regression
        volume = pt.sum(data["weights"] * pt.log(2 * np.pi * (data["at_nodes"] @ c)))
        squares = pt.sum(errors**2 / (data["at_rows"] @ c))
        likelihood = logdet(data["logdet"], rho) - (volume + squares) / 2

        working = pt.concatenate([regression, data["to_theta"] @ c, pt.sqrt(c[:1])])
        size = data["size"] @ c
        tails = pt.sum(pt.log1p((data["shrunk"] @ c / size) ** 2 / DEGREES_OF_FREEDOM))
        prior = log_prior(self.kinds, data, working) - (DEGREES_OF_FREEDOM + 1) / 2 * tails
        prior += data["volume"] * pt.log(size)
        return Density(likelihood, prior, jacobian, data["report"] @ working + data["origin"])


@dataclass(frozen=True)
class PolynomialVariant:
    problem: PolynomialProblem
    target: Target
    prior: PolynomialPrior
    starts: list[ProfilePoint]
    method: str = "qmle"

    @staticmethod
    def of(
        problem: PolynomialProblem, target: Target, prior: PolynomialPrior
    ) -> "PolynomialVariant":
        search = Search.of(problem)
        starts = [m for m in search.maxima if m.height > search.maxima[0].height - _HOPELESS]
        low, high = target.priors.ranges["rho"]
        if "rho" in target.priors.given:  # It can favour a maximum that the likelihood does not.
            starts = [m for m in search.maxima if low < m.rho < high] or starts[:1]
        return PolynomialVariant(search.problem, target, prior, starts)

    def programs(self, curves: Mapping[str, Curve]) -> list[tuple[Program, Array]]:
        return [self._settled(start, curves["rho"]) for start in self.starts]

    def _settled(self, start: ProfilePoint, curve: Curve) -> tuple[Program, Array]:
        regression, basis = Regression(self.target), self.problem.basis
        guess = regression.guess(Point(start.rho, 0.0, start.beta, start.c[0]))
        x, root = Ranges(regression.ends).free(*guess)
        root = linalg.block_diag(root, np.linalg.inv(np.linalg.cholesky(start.expected[1:, 1:])).T)
        flatter = np.append(1, np.full(len(start.c) - 1, 0.5))
        anchor = self.prior.inside(start.c * flatter)

        # Seen from well inside, the map's Jacobian holds the peak off the walls. It is the anchor.
        program = self._program(
            curve, anchor, Bell(np.append(x, self._ray(anchor, start.c, 0.9)), root)
        )
        peak = program.settled().bell
        values = program.values(peak.centre)
        anchor = basis.from_draws(values)
        centre = np.append(peak.centre[: len(x)], np.zeros_like(anchor))
        program = self._program(curve, anchor, Bell(centre, root)).settled()
        return program, np.append(x, self._ray(anchor, start.c, 0.99))

    def _walls(self, anchor: Array) -> Array:
        A, b = self.prior.walls
        return -A / (A @ anchor - b)[:, None]

    def _ray(self, anchor: Array, c: Array, furthest: float) -> Array:
        """The u that gives c, or that goes the `furthest` fraction of the way to a wall."""
        reach = max((self._walls(anchor) @ (c - anchor)).max(), 1e-6)
        return (c - anchor) * np.arctanh(min(reach, furthest)) / reach

    def _program(self, curve: Curve, anchor: Array, bell: Bell) -> Program:
        regression, basis = Regression(self.target), self.problem.basis
        (nodes, weights), (row_nodes, rows) = (
            self.problem.spectral.rule,
            self.problem.spectral.forms,
        )
        rows = rows @ regression.columns
        kinds, priors = prior_data([*regression.priors, *self.prior.thetas, self.prior.sigma])
        data = priors | regression.report(len(anchor) + 1) | Ranges(regression.ends).data
        data |= {
            "logdet": curve.table,
            "outcome": rows[:, -1],
            "regressors": rows[:, :-1],
            "weights": weights,
            "at_nodes": basis.at(nodes),
            "at_rows": basis.at(row_nodes),
            "to_theta": basis.to_theta,
            "anchor": anchor,
            "walls": self._walls(anchor),
            "size": self.prior.size,
            "shrunk": self.prior.shrunk,
            "volume": np.array(self.prior.volume),
        }
        data |= _funnels(data, np.array([np.isinf(ends).all() for ends in regression.ends]))
        labels = [*regression.labels, *basis.labels, "sigma"]
        return Program(PolynomialForm(kinds), data, labels, bell)

    def _integrand(self, values: Values) -> Integrand:
        basis, points = self.problem.basis, len(values["rho"])
        beta = np.reshape([values[label] for label in self.target.priors.labels], (-1, points))
        c = basis.from_draws(values)
        return integrand(basis, values["rho"], beta, c)

    def improved(self, values: Values) -> "PolynomialVariant":
        better = self.problem.spectral.improved(self._integrand(values))
        if better is self.problem.spectral:
            return self
        return replace(self, problem=replace(self.problem, spectral=better))

    def accuracy(self, values: Values) -> Accuracy | None:
        return self.problem.spectral.accuracy(self._integrand(values))


def _funnels(data: Mapping[str, Array], unbounded: Array) -> dict[str, Array]:
    """For the first and the last node: a move of the unbounded coefficients that changes that
    node's error alone, and how its SD follows p, given how well the other nodes fix it."""
    p, ends = data["at_rows"] @ data["anchor"], [0, -1]
    regressors = data["regressors"][:, unbounded] / np.sqrt(p)[:, None]
    prior = np.diag(np.sqrt(data["prior_precision"][: len(unbounded)][unbounded]))
    Q, U = np.linalg.qr(np.vstack([regressors, prior]))
    loadings = Q[: len(p)][ends]
    moves, leverage = np.zeros((len(unbounded), 2)), np.zeros(2)
    for used in ([0, 1], [int(np.linalg.norm(loadings, axis=1).argmax())]):
        if np.linalg.eigvalsh(gram := loadings[used] @ loadings[used].T)[0] > 1e-8:
            inverse = np.linalg.inv(gram)
            moves[np.ix_(unbounded, np.array(used))] = np.linalg.solve(
                U, loadings[used].T @ inverse
            )
            leverage[used] = np.minimum(1 / np.diag(inverse), 0.99)
            break
    return {
        "at_ends": data["at_rows"][ends],
        "end_outcome": data["outcome"][ends],
        "end_regressors": data["regressors"][ends],
        "end_moves": moves / np.sqrt(p[ends]),
        "end_slope": 1 - leverage,
        "end_offset": leverage * p[ends],
    }
