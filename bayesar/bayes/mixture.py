"""A proposal made of several tables, for coefficients' priors that are not normal.

A heavy-tailed prior that conflicts with the data gives two modes: one in the prior's core, with
sigma inflated to pay for it, and one at the likelihood. No single normal stand-in sees both. So
each such coefficient is also tried at its prior's core and with no prior at all, and importance
sampling says what share each table deserves.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayesar.bayes.table import Table
from bayesar.bayes.target import Sites
from bayesar.linalg import Array

_PILOT = 4000
_MOST_TRIED_ALONE = 16
_LIGHT_TAILED = {"Laplace", "Logistic", "Uniform", "TruncatedNormal", "HalfNormal", "Exponential"}
_LEAST_SHARE = 1e-4
_LEAST_KEPT_SHARE = 0.01


@dataclass(frozen=True)
class Proposals:
    scalars: dict[str, Array]
    working: Array
    #: The log of the posterior's density over the proposal's, up to a constant.
    ratios: Array
    #: By table and draw: the chance that this table made the draw.
    credit: Array

    @property
    def weights(self) -> Array:
        if not np.isfinite(top := self.ratios.max()):
            return np.full(len(self.ratios), 1 / len(self.ratios))
        return (weights := np.exp(self.ratios - top)) / weights.sum()


@dataclass(frozen=True)
class Mixture:
    tables: list[Table]
    shares: Array

    @staticmethod
    def around(table: Table) -> "Mixture":
        """This table, first, and those of its alternatives that hold any posterior mass."""
        tables = [table, *_alternatives(table)]
        mixture, rng = (
            Mixture(tables, np.full(len(tables), 1 / len(tables))),
            np.random.default_rng(0),
        )
        for _ in range(2 if len(tables) > 1 else 0):
            pilot = mixture.propose(_PILOT, rng)
            shares = pilot.credit @ pilot.weights
            kept = [k for k, share in enumerate(shares) if k == 0 or share > _LEAST_SHARE]
            shares = np.maximum(shares[kept], _LEAST_KEPT_SHARE)
            mixture = Mixture([mixture.tables[k] for k in kept], shares / shares.sum())
        return mixture

    def propose(self, count: int, rng: np.random.Generator) -> Proposals:
        first = self.tables[0]
        if len(self.tables) == 1:
            places, working, density = first.draw(count, rng)
            parts = density[None]
        else:
            counts = rng.multinomial(count, self.shares)
            drawn = [table.draw(k, rng) for table, k in zip(self.tables, counts, strict=True)]
            order = rng.permutation(count)
            places, working = (np.concatenate([part[k] for part in drawn])[order] for k in (0, 1))
            parts = np.array([table.log_proposal(places, working) for table in self.tables])
            parts += np.log(self.shares)[:, None]
            density = special.logsumexp(parts, axis=0)
        scalars, stretch = first.scalars(places)
        ratios = first.target.log_density(first.curves, scalars, working) + stretch - density
        return Proposals(
            scalars, working, np.where(ratios < np.inf, ratios, -np.inf), np.exp(parts - density)
        )


def _alternatives(table: Table) -> list[Table]:
    target, fitted = table.target, table.sites
    columns = target.non_normal
    if not columns:
        return []
    mean, precision = np.zeros((2, target.problem.p))
    for j in columns:
        low, mean[j], high = np.quantile(
            target.priors.coefficients[j].quantiles(), [0.25, 0.5, 0.75]
        )
        precision[j] = np.clip(high - low, 1e-30, 1e30) ** -2.0  # An SD of 1.35 times the normal's.
    core = Sites(np.clip(mean, -1e30, 1e30), precision)

    def changed(which: list[int]) -> list[Table]:
        mask = np.isin(np.arange(target.problem.p), which)
        return [
            replace(
                table,
                sites=Sites(
                    np.where(mask, other.mean, fitted.mean),
                    np.where(mask, other.precision, fitted.precision),
                ),
            )
            for other in (target.normal_sites, core)
        ]

    # One at a time, try only those with heavy tails on which the two extremes disagree.
    tables, rng = changed(columns), np.random.default_rng(0)
    free, held = (alternative.draw(300, rng)[1] for alternative in tables)
    contested = [
        j
        for j in columns
        if getattr(target.priors.coefficients[j], "family", None) not in _LIGHT_TAILED
        and abs(free[:, j].mean() - held[:, j].mean()) > free[:, j].std()
    ]
    alone = contested[:_MOST_TRIED_ALONE] if len(columns) > 1 else []
    return tables + [alternative for j in alone for alternative in changed([j])]
