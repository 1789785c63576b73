"""What is wrong with a set of draws, if anything, in plain words with what to try."""

from collections.abc import Mapping

import numpy as np

from bayesar.bayes.draws import Draws
from bayesar.bayes.modes import Modes
from bayesar.bayes.route import Sampled
from bayesar.bayes.survey import Survey
from bayesar.linalg import Array

_HIGHEST_R_HAT = 1.01
_LEAST_ESS = 400


def complaint(sampled: Sampled, checks: Mapping[str, Array], has_direct: bool) -> str | None:
    """`checks` come from `diagnose`. `has_direct` is whether the model has a direct sampler."""
    labels, diverging = list(sampled.values), sampled.stats["diverging"]
    faults, cures = [fault for fault, _ in sampled.faults], [cure for _, cure in sampled.faults]
    if diverging.any():
        faults.append(f"{diverging.sum()} of {diverging.size:,} draws diverged")
        cures.append("target_accept=0.95 or higher" + ", or sampler='direct'" * has_direct)
    ess = np.minimum(checks["ess_bulk"], checks["ess_tail"])
    if not np.isfinite(ess).all():
        faults.append("there are too few distinct draws to judge convergence")
    if (r_hat := np.nan_to_num(checks["r_hat"])).max() > _HIGHEST_R_HAT:
        faults.append(
            f"the chains disagree on {labels[int(r_hat.argmax())]} (R-hat {r_hat.max():.3f})"
        )
    if ess.min() < _LEAST_ESS:
        faults.append(
            f"{labels[int(ess.argmin())]} has an effective sample size (ESS) of {ess.min():.0f}, "
            f"under {_LEAST_ESS}"
        )
    if len(faults) > len(cures):
        cures.append("more draws (draws=)")
    if not faults:
        return None
    return f"Do not rely on this posterior yet: {'; '.join(faults)}. Try {'; or '.join(cures)}."


def piled(name: str, edge: float) -> str:
    return (
        f"The posterior of {name} is piled against {edge:.4g}, the edge of its stable interval, so "
        "the data favour a value beyond it. The model or the weights may not suit these data."
    )


def cautions(survey: Survey) -> list[str]:
    """What no sampler can mend."""
    found = []
    for name, curve in survey.table.curves.items():
        mass, bound = survey.table.mass(name), 1 / curve.radius
        peak = mass.points[np.argmax(mass.weights / np.exp(survey.table.log_widths(name)))]
        sd = mass.sd(mass.points)
        if bound - abs(peak) < 0.05 * sd and abs(peak - mass.mean) < 2 * sd:
            found.append(piled(name, np.sign(peak) * bound))
    return found + missed_spikes(survey)


def missed_spikes(survey: Survey) -> list[str]:
    return [
        f"Do not rely on this posterior: the prior for {name} has a spike so narrow that the "
        "samplers miss its mass. Widen the spike."
        for name in survey.table.curves
        if survey.table.misses_a_spike(name)
    ]


def misweighed(draws: Draws, modes: Modes) -> list[tuple[str, str]]:
    """Whether the chains' shares of the modes are further from the table's than chance allows."""
    visited = modes.visited(draws.scalars, draws.coefficients)
    shares = np.array([(visited == k).mean(axis=1) for k in range(len(modes.masses))])
    allowance = 3 * np.sqrt(modes.masses * (1 - modes.masses) / 2000)
    confined = (shares == 0).any(axis=1) & (modes.masses > 0.01)
    if np.any(np.abs(shares.mean(axis=1) - modes.masses) > allowance) or confined.any():
        found = ", ".join(f"{share:.1%}" for share in shares.mean(axis=1))
        fault = (
            f"the posterior has several modes ({modes}), and the chains do not move freely "
            f"between them (they gave {found})"
        )
        cure = "sampler='direct', which weighs modes (with normal priors, if it has handed over)"
        return [(fault, cure)]
    return []
