"""What the benchmarks share: timing, simulated frames, and Markdown tables."""

import json
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bayesar.errors import BayesarWarning
from bayesar.inputs.weights.reading import row_standardised
from bayesar.linalg.parallel import cores
from bayesar.simulate.outcomes import outcome

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "docs" / "results"
_ANSWERS = json.loads((ROOT / "tests/reference/answers.json").read_text())
REAL_DATA = {name: _ANSWERS[name]["formula"] for name in ("boston", "elect80")}


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def in_new_process(work, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def on_all_cores(work, cases, on_warning="ignore"):
    """Return `work(*case)` for each case. A case has its own seed, so the order does not matter."""
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(partial(_with_warnings, on_warning, work), cases))


def _with_warnings(action, work, case):
    with warnings.catch_warnings(action=action, category=BayesarWarning):
        return work(*case)


def peak_gigabytes():
    # Not getrusage, which carries the parent's peak into a new process.
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e6


def health(post, labels=None):
    """The worst R-hat, the least ESS among `labels` or all, and the divergences."""
    table = post.summary()
    return {
        "R-hat": f"{table.r_hat.max():.4f}",
        "least bulk ESS": table.ess_bulk[table.index if labels is None else labels].min(),
        "divergences": int(post.idata.sample_stats["diverging"].sum()),
    }


def simulated(links, rng, rho=0.0, lam=0.0, M=None, errors=None, beta=(2.0, 1.0)):
    """A frame for the formula y ~ x, on the row-standardised links."""
    n = links.shape[0]
    x = rng.normal(size=n)
    errors = rng.normal(size=n) if errors is None else errors
    M = None if M is None else row_standardised(M)
    y = outcome(row_standardised(links), beta[0] + beta[1] * x, errors, rho, lam, M)
    return pd.DataFrame({"y": y, "x": x})


def rows_of(estimate, truth, **keys):
    """One row a parameter: the error of the estimate, and its standard error."""
    errors, ses = estimate.params - pd.Series(truth), estimate.bse
    return [{**keys, "parameter": k, "error": errors[k], "se": ses[k]} for k in truth]


def tabulate(rows, keys):
    """Bias, SD and the coverage of 95% intervals, from `rows_of`."""
    frame = pd.DataFrame(rows).assign(covered=lambda f: 100 * (f.error.abs() < 1.959964 * f.se))
    groups = frame.groupby([*keys, "parameter"], sort=False)
    return groups.agg(bias=("error", "mean"), sd=("error", "std"), coverage=("covered", "mean"))


def markdown(frame):
    def text(value):
        if not isinstance(value, float | np.floating):
            return str(value)
        return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"

    lines = [frame.columns, ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(text, line)) + " |" for line in lines)


def publish(name, title, *parts, out=None):
    """Print the page, and write it where the docs link to it."""
    blocks = [markdown(part) if isinstance(part, pd.DataFrame) else part for part in parts]
    page = "\n\n".join([f"# {title}", f"Written by `python -m benchmarks.{name}`.", *blocks]) + "\n"
    print(page)
    path = Path(out) if out else RESULTS / f"{name.replace(' ', '_')}.md"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page)
