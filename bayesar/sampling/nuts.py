"""NUTS by nutpie, on a log-density that is written in NumPy."""

import time
import warnings

import numpy as np

from bayesar.errors import listing
from bayesar.linalg import Array
from bayesar.sampling.density import LogPosterior
from bayesar.sampling.request import Request
from bayesar.sampling.samples import Chains

#: The sampler's statistics, by ArviZ's name and by nutpie's.
STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "tree_depth": "depth",
    "acceptance_rate": "mean_tree_accept",
}

#: A quicker density holds Python's global lock nearly all the time, so threads only slow it down.
_SECONDS_WORTH_THREADS = 4e-4
#: The usual acceptance rate serves a density whose `_departure_from_normal` is below this.
_NEARLY_NORMAL = 0.45


def sample_nuts(
    density: LogPosterior, request: Request, start: str, target_accept: float | None = None
) -> Chains:
    """Sample a density that is close to a standard normal, with chains that start near zero.

    `start` says in words where zero is. `target_accept` serves if the request names none. By
    default it is higher, for shorter steps, if the density is far from normal.
    """
    with warnings.catch_warnings():  # nutpie imports ArviZ, which advertises its next version.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

    target_accept = request.target_accept or target_accept
    if target_accept is None:
        target_accept = 0.8 if _departure_from_normal(density) < _NEARLY_NORMAL else 0.9
    kept = len(density.prior.labels)  # Any further coordinates are latent values.

    def initial_point(seed: int) -> Array:
        return np.random.default_rng(seed).uniform(-1, 1, density.size)

    model = from_pyfunc(
        density.size,
        lambda: density,
        lambda *_: lambda x: {"x": x[:kept].copy()},
        [np.dtype(float)],
        [(kept,)],
        ["x"],
        make_initial_point_fn=initial_point,
    )
    running = nutpie.sample(
        model,
        draws=request.draws,
        chains=request.chains,
        tune=request.tune,
        cores=request.cores or (None if _gains_from_threads(density) else 1),
        seed=int(request.rng.integers(2**63)),
        target_accept=target_accept,
        maxdepth=request.max_depth,
        progress_bar=request.progressbar,
        save_warmup=False,
        blocking=False,  # When it blocks, nutpie answers Ctrl-C by returning unfinished chains.
    )
    try:
        trace = running.wait()
    except KeyboardInterrupt:
        running.cancel()
        raise
    notes = [start]
    if slow := density.prior.evaluated_by_pymc:
        notes.append(
            f"Only PyMC can evaluate the prior of {listing(slow)}, which makes NUTS several times "
            "slower than a prior written as text does."
        )
    stats = {ours: trace.sample_stats[theirs].to_numpy() for ours, theirs in STATS.items()}
    return Chains(density.parameters(trace.posterior["x"].to_numpy()), stats, "nuts", notes)


def _departure_from_normal(density: LogPosterior) -> float:
    """Return the root mean square by which the gradient differs from a standard normal's."""
    points = np.random.default_rng(0).normal(size=(200, density.size))
    return float(np.sqrt(np.mean([(density(z)[1] + z) ** 2 for z in points])))


def _gains_from_threads(density: LogPosterior) -> bool:
    """Time the density. The draws do not depend on the answer, since each chain has its seed."""
    seconds = []
    for _ in range(5):
        start = time.perf_counter()
        density(np.zeros(density.size))
        seconds.append(time.perf_counter() - start)
    return min(seconds) > _SECONDS_WORTH_THREADS and not density.prior.evaluated_by_pymc
