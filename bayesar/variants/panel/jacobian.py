"""The log-determinants of a panel: those of one period, as often as the effects leave periods.

Lee and Yu (2010), "Estimation of spatial autoregressive panel data models with fixed effects",
transform fixed effects away. Unit effects leave T - 1 copies of log|I - rho W|. Period effects also
take one direction from each period, which for rows that sum to one adds -log(1 - rho) to each copy.

With other row sums no transformation removes period effects. They are then concentrated out, and

    -1' log(I - rho W) 1 / n        and        -log(|1 - lam M 1| / sqrt(n))

take the place of -log(1 - rho) and -log(1 - lam). Those give the scores a mean of zero: exactly if
the model has one spatial parameter, and nearly if it has both.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesar.linalg import Array
from bayesar.linalg.curve import NODES, LogDetCurve, interpolate
from bayesar.linalg.logdet import LogDetEngine, Plan, WeightedPoints
from bayesar.linalg.network import Network
from bayesar.variants.panel.problem import PanelProblem

_KRYLOV_STEPS = 12


def rule_for_the_mean(network: Network) -> tuple[Array, Array]:
    """Return nodes and weights with which sum w f(node) is 1'f(W)1 / n, by Arnoldi's process."""
    basis, images = [np.full(network.n, network.n**-0.5)], []
    for _ in range(_KRYLOV_STEPS):
        images.append(left := network.W @ basis[-1])
        for _ in range(2):
            left = left - np.dot(np.dot(basis, left), basis)
        if (length := np.linalg.norm(left)) < 1e-6 * network.radius:
            break
        basis.append(left / length)
    projected = np.dot(basis[: len(images)], np.transpose(images))
    nodes, vectors = np.linalg.eig(projected)
    if np.linalg.cond(vectors) > 1e8:  # As for a network with no cycles.
        nodes, vectors = projected[0, :1], np.ones((1, 1))
    nodes = nodes / np.maximum(np.abs(nodes) / network.radius, 1)
    return nodes, vectors[0] * np.linalg.inv(vectors)[:, 0]


@dataclass(frozen=True)
class PanelEngine(LogDetEngine):
    copies: int = 1
    #: "rho" or "lam" if period effects add their term for that parameter.
    period_term: str | None = None

    @property
    def _one(self) -> LogDetEngine:
        return LogDetEngine(self.network, self.method, self.interval)

    def _term(self, rho: Array) -> Array:
        if self.period_term == "rho":
            if "rule for the mean" not in self.network.memo:
                self.network.memo["rule for the mean"] = rule_for_the_mean(self.network)
            nodes, weights = self.network.memo["rule for the mean"]
            return -(np.log(1 - np.multiply.outer(rho, nodes + 0j)) @ weights).real
        if self.period_term == "lam":
            sums = self.network.W.sum(axis=1)
            return -np.log((1 - rho * sums.mean()) ** 2 + rho**2 * sums.var()) / 2
        return np.zeros_like(rho)

    def at(self, rho: Array) -> tuple[Array, Array]:
        values, bounds = self._one.at(rho)
        inside = np.where(self.domain.contains(rho), rho, 0.0)
        return self.copies * (values + self._term(inside)), self.copies * bounds

    def curve(self, plan: Plan) -> LogDetCurve:
        one = self._one.curve(plan)
        table = one.table.copy()
        table[:, 3:] += interpolate(self._term(self.domain.from_unit(np.tanh(NODES))))
        table[:, 3:] *= self.copies
        return replace(one, table=table, slope_error=self.copies * one.slope_error)

    def improve(self, plan: Plan, mass: WeightedPoints, shift: float, share: float) -> Plan:
        return self._one.improve(plan, mass, shift / self.copies, share / self.copies)


def panel_engines(problem: PanelProblem, direct: bool = False) -> dict[str, LogDetEngine]:
    """`direct` is for the likelihood in which the effects are parameters."""
    layout = problem.layout
    copies = len(layout.periods) if direct else layout.copies
    return {
        name: PanelEngine(
            e.network,
            e.method,
            e.interval,
            copies,
            name if layout.fixes_periods and not direct else None,
        )
        for name, e in problem.engines.items()
    }
