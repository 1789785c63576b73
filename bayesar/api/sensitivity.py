"""Power-scaling diagnostics (Kallioinen, Paananen, Buerkner and Vehtari, 2024)."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesar.api.groups import by_label, of_draws
from bayesar.api.tables import noted
from bayesar.bayes.compat import power_scaling
from bayesar.errors import InputError, listing

if TYPE_CHECKING:
    from bayesar.api.posterior import Posterior

_THRESHOLD = 0.05
_FEWEST_DRAWS = 100


def sensitivity(post: "Posterior") -> pd.DataFrame:
    law, shape, labels = post._law, post._values.shape[1:], post._listed
    if np.prod(shape) < _FEWEST_DRAWS:
        raise InputError(f"Power-scaling needs at least {_FEWEST_DRAWS} draws. Sample more.")
    densities = {
        "prior": post.model._joint_prior().log_density(law.draws)[0],
        "likelihood": law.likelihood.at(law.draws),
    }
    groups = {
        f"log_{k}": of_draws({"all": v.reshape(shape) - v.mean()}) for k, v in densities.items()
    }
    groups["posterior"] = of_draws({label: post._sampled.values[label] for label in labels})
    table = pd.DataFrame(0.0, labels, list(densities))
    for part, density in densities.items():
        if np.ptp(density) > 1e-9:
            with np.errstate(all="ignore"):
                found = by_label(power_scaling(groups, part))
            # A distance so small that rounding makes its square negative comes back as NaN.
            table[part] = np.nan_to_num([float(found[label]) for label in labels])
    moved = table >= _THRESHOLD
    table["verdict"] = np.select(
        [moved.prior & moved.likelihood, moved.prior],
        ["prior and data pull apart", "the prior dominates the data"],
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
    return noted(table, [line for line in (note, caveat, post._complaint) if line])
