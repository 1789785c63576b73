"""Power-scaling diagnostics (Kallioinen, Paananen, Buerkner and Vehtari, 2024)."""

import numpy as np
import pandas as pd

from bayesar.analysis.evidence import FullLikelihood
from bayesar.backend.versions import power_scaling
from bayesar.draws import as_vectors
from bayesar.errors import InputError, listing
from bayesar.results.groups import from_dataset, of_draws
from bayesar.results.sampled import SampledModel
from bayesar.results.tables import noted

_THRESHOLD = 0.05
_FEWEST_DRAWS = 100


def sensitivity(sampled: SampledModel) -> pd.DataFrame:
    variant, shape, labels = sampled.variant, sampled.samples.shape, sampled.listed
    _ = sampled.outcome  # This refuses a model that gives the outcome no distribution.
    if variant.likelihood.is_simulated:
        raise InputError(
            "Power-scaling needs the likelihood at every draw, and with t errors and missing "
            "outcomes that has no closed form. Use prior_study."
        )
    if np.prod(shape) < _FEWEST_DRAWS:
        raise InputError(f"Power-scaling needs at least {_FEWEST_DRAWS} draws. Sample more.")
    prior, parameters = variant.prior, as_vectors(variant.prior.labels, sampled.draws)
    densities = {"prior": prior.at(parameters) - prior.log_jacobian(parameters)}
    if has_likelihood := variant.likelihood.has_closed_form:
        likelihood = FullLikelihood.near(variant.likelihood, prior.labels, sampled.draws)
        densities["likelihood"] = likelihood.at(parameters)
    groups = {
        f"log_{k}": of_draws({"all": v.reshape(shape) - v.mean()}) for k, v in densities.items()
    }
    groups["posterior"] = of_draws({label: sampled.samples.values[label] for label in labels})
    table = pd.DataFrame(0.0, labels, list(densities)).reindex(columns=["prior", "likelihood"])
    for part, density in densities.items():
        if np.ptp(density) > 1e-9:
            with np.errstate(all="ignore"):
                found = from_dataset(power_scaling(groups, part))
            # A distance so small that rounding makes its square negative comes back as NaN.
            table[part] = np.nan_to_num([float(found[label]) for label in labels])
    moved = table >= _THRESHOLD
    table["verdict"] = np.select(
        [moved.prior & moved.likelihood, moved.prior],
        [
            "prior and data pull apart",
            "the prior dominates the data" if has_likelihood else "sensitive to the prior",
        ],
        "insensitive to the prior",
    )
    note = (
        "How far each posterior moves when the whole prior, or the likelihood, is raised to a "
        f"power near 1; {_THRESHOLD} or more is sensitive. prior_study tries larger changes."
    )
    held = table.index[moved.prior & ~moved.likelihood]
    caveat = len(held) and (
        f"The prior all but fixes {listing(held)}. The other verdicts take that as given, though "
        "they may hang on it, and it may conflict with the data: try a wider one in prior_study."
    )
    if not has_likelihood:
        caveat = "This family's likelihood has no closed form, so only the prior is scaled."
    return noted(table, [line for line in (note, caveat, sampled.convergence_warning) if line])
