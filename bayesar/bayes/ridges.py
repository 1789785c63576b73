"""Straightening a posterior that lies along thin, curved ridges.

With t = ridges @ (x - centre) the position along each, x is moved by a smooth function of t that
follows the crest and leaves t as it is. That is a shear, so it needs no Jacobian.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg, optimize

from bayesar.bayes.program import Density, Form, Program
from bayesar.linalg import Array

#: Where the crest is found, in SDs along the ridge; and where the smooth function can turn.
_STATIONS = 2 * np.sinh(np.arange(-7, 8) * 0.45)
_KNOTS = np.append(-60, _STATIONS[1:-1])
_SHARPNESS = 2 / np.gradient(_STATIONS)[:-1]
_NEGLIGIBLE = 25.0  # In log-density below the peak.


@dataclass(frozen=True)
class Bent:
    form: Form

    def __call__(self, data: Mapping[str, Any], x: Any) -> Density:
        ramps = pt.softplus(data["ridges"] @ x - data["knots"])
        return self.form(data, x + data["bend"] @ ramps + data["bend_origin"])


def straightened(program: Program, ridges: Array) -> Program:
    """Each row of `ridges` is a combination of x that rises all along one ridge."""
    centre, basis = program.bell.centre, program.bell.basis
    ridges = ridges / np.linalg.norm(ridges @ basis, axis=1)[:, None]
    across = basis @ linalg.null_space(ridges @ basis)
    ramps = np.column_stack(
        [np.logaddexp(0, (_STATIONS[:, None] - _KNOTS) * _SHARPNESS), np.ones_like(_STATIONS)]
    )

    def depth(y: Array, x: Array) -> tuple[float, Array]:
        height, gradient = program.density(x + across @ y)
        return (-height, -gradient @ across) if np.isfinite(height) else (1e300, 0 * y)

    bends, middle, peak = [], len(_STATIONS) // 2, program.density(centre)[0]
    for along in (basis @ np.linalg.pinv(ridges @ basis)).T:
        crest = np.zeros((len(_STATIONS), across.shape[1]))
        for side in (1, -1):
            drop = 0.0
            for k in middle + side * np.arange(1, middle + 1):
                last, before = k - side, k - 2 * side
                slope = (crest[last] - crest[before]) / (_STATIONS[last] - _STATIONS[before])
                crest[k] = crest[last] + slope * (_STATIONS[k] - _STATIONS[last])
                if drop < _NEGLIGIBLE:
                    at, options = (centre + _STATIONS[k] * along,), {"maxiter": 40}
                    found = optimize.minimize(
                        depth, crest[k], at, jac=True, tol=0.05, options=options
                    )
                    crest[k], drop = found.x, found.fun + peak
        bends.append(across @ np.linalg.solve(ramps, crest).T)
    rows = np.kron(ridges, _SHARPNESS[:, None])
    data = {
        "ridges": rows,
        "knots": rows @ centre + np.tile(_KNOTS * _SHARPNESS, len(ridges)),
        "bend": np.hstack([bend[:, :-1] for bend in bends]),
        "bend_origin": np.sum([bend[:, -1] for bend in bends], axis=0),
    }
    return replace(program, form=Bent(program.form), data=program.data | data)
