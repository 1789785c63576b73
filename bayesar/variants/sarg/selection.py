"""Choose SARg's powers by the extended BIC (Fang, Lan, Pu and Zhang, section 2.4):

    EBIC(S) = -2 l(S) + |S| log n + 2 gamma |S| log d,

where S holds the powers above zero, and d is how many there are to choose from. Power 0 is in every
model, since without it no polynomial is positive at zero, which the spectrum spans. On the
positivity floor, l excludes the spurious gain (see `PolynomialLikelihood.merit`).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from bayesar.estimation.search import searched
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.logdet import WeightedPoints
from bayesar.linalg.spectral import Integrand
from bayesar.variants.gaussian.qmle import maximise
from bayesar.variants.sarg.concentrated import PolynomialLikelihood, PolynomialProblem
from bayesar.variants.sarg.polynomial import Basis
from bayesar.variants.sarg.qmle import Search


@dataclass(frozen=True)
class Trial:
    powers: tuple[int, ...]
    #: The step of the search that first reached this model, such as "add 2".
    move: str
    rho: float
    llf: float
    ebic: float
    on_floor: bool


def forward_backward(problem: PolynomialProblem, gamma: float) -> tuple[list[Trial], Accuracy]:
    """Run a stepwise search from SAR, and return every model tried, in order.

    Take the best addition or removal while that lowers EBIC, and otherwise the best exchange.
    """
    lag, all_powers = problem.lag, frozenset(problem.basis.powers[1:])
    (sar_maximum, *_), likelihood, _ = maximise(lag)
    limits = searched(lag.engines["rho"].domain)
    search = Search.of(
        problem,
        also=(WeightedPoints.around(sar_maximum.rho, likelihood.spread(sar_maximum)[0], limits),),
    )
    full_profile = sorted([*search.profile, *search.maxima], key=lambda place: place.rho)
    penalty = np.log(lag.n) + 2 * gamma * np.log(max(len(all_powers), 1))
    tried: dict[frozenset[int], Trial] = {}
    integrands: dict[frozenset[int], Integrand] = {}

    def ebic(chosen: frozenset[int], move: str) -> float:
        if chosen not in tried:
            basis = Basis.of(search.problem.spectral, (0, *sorted(chosen)))
            submodel = PolynomialLikelihood(
                replace(search.problem, basis=basis), search.likelihood.logdet
            )
            first = submodel.given(search.maxima[0].rho)
            # A submodel can exceed that value only at a rho where the full model does.
            candidates = [
                m.rho for m in full_profile if m.height > submodel.adjusted_log_likelihood(first)
            ]
            profile = [first if rho == first.rho else submodel.given(rho) for rho in candidates]
            best = submodel.maxima(profile or [first])[0]
            # Maxima on the floor vary erratically with rho, so scan it all.
            if basis.on_floor(best.c):
                best = max(
                    best,
                    submodel.maxima(submodel.profile())[0],
                    key=submodel.adjusted_log_likelihood,
                )
            integrands[chosen] = submodel.around(best)
            score = -2 * submodel.adjusted_log_likelihood(best) + penalty * len(chosen)
            tried[chosen] = Trial(
                basis.powers, move, best.rho, best.height, score, basis.on_floor(best.c)
            )
        return tried[chosen].ebic

    def steps(chosen: frozenset[int]) -> Iterator[tuple[frozenset[int], str]]:
        for k in sorted(all_powers):
            yield chosen ^ {k}, f"{'remove' if k in chosen else 'add'} {k}"

    def exchanges(chosen: frozenset[int]) -> Iterator[tuple[frozenset[int], str]]:
        for old, new in product(sorted(chosen), sorted(all_powers - chosen)):
            yield chosen ^ {old, new}, f"exchange {old} for {new}"

    chosen = frozenset[int]()
    while True:
        current = ebic(chosen, "start")
        for moves in (steps, exchanges):
            scores = {option: ebic(option, move) for option, move in moves(chosen)}
            if min(scores.values(), default=np.inf) < current:
                chosen = min(scores, key=scores.__getitem__)
                break
        else:
            break
    quadrature = search.problem.spectral.accuracy(integrands[chosen])
    return list(tried.values()), search.logdet_accuracy.plus(quadrature)
