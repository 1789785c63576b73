"""SAR with latent covariates as a PyMC model. The notation is that of `latent_state`.

The latents are integrated out where (h, r) falls apart into small independent normals: along the
eigenvectors of A if every unit has one error covariance, and by unit if the exposure is
independent. Otherwise they are sampled, as w = mean + scale * z. The mean and the log of the scale
follow the parameters to first order, so that z is nearly independent of them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesar.bayes.blocks import Kinds, constrain, log_prior
from bayesar.bayes.op import logdet
from bayesar.bayes.program import Density

_LKJ = 2


@dataclass(frozen=True)
class _Covariance:
    """Of SDs, and of a correlation factor whose rows are those of a unit triangle, normalised."""

    root: Any
    inverse_root: Any
    log_diagonal: Any
    #: The correlations above the diagonal, and their LKJ log-density in the triangle's entries.
    correlations: list[Any]
    log_density: Any

    @staticmethod
    def of(sd: Any, entries: Any, d: int) -> "_Covariance":
        if d == 1:
            return _Covariance(sd[:, None], 1 / sd[:, None], pt.log(sd), [], 0.0)
        below, eye = entries.reshape((d, d)), pt.as_tensor(np.eye(d))
        lengths = pt.sqrt(1 + pt.sum(below**2, axis=1))
        factor, inverse = (eye + below) / lengths[:, None], eye - below
        for _ in range(d - 2):  # The series ends, since the triangle is nilpotent.
            inverse = eye - below @ inverse
        pairs = (factor @ factor.T).ravel()[np.flatnonzero(np.triu(np.ones((d, d)), 1))]
        log_density = -(d + 2 * _LKJ - 1) * pt.sum(pt.log(lengths))
        root, inverse_root = sd[:, None] * factor, inverse * (lengths / sd)
        return _Covariance(root, inverse_root, pt.log(sd / lengths), [pairs], log_density)


@dataclass(frozen=True)
class LatentForm:
    """Arrays by node or by unit have that axis last."""

    kinds: Kinds
    d: int
    #: How A multiplies sampled latents, "sparse" or "dense"; None if they are integrated out.
    sampled: str | None = None

    def __call__(self, data: Mapping[str, Any], x: Any) -> Density:
        v, jacobian = constrain(data, x)
        picked = {name[5:]: rows @ v for name, rows in data.items() if name.startswith("pick_")}
        rho, sigma, slopes = (picked[name] for name in ("rho", "sigma", "slopes"))
        shift = picked["shift"] - data["mean_shift"]
        Psi = _Covariance.of(picked["tau"], picked["tau_corr"], self.d)
        Delta = _Covariance.of(
            picked["error_sd"] + data["no_error_sd"], picked["error_corr"], self.d
        )

        moved = shift[:, None] * data["proxied"]
        h = data["seen"] - moved - picked["alpha"].reshape((self.d, -1)) @ data["Z"]
        r = data["outcome"] - data["regressors"] @ picked["regression"] + slopes @ moved
        parameters = picked["kappa"], Psi, Delta, slopes, sigma
        if self.sampled:
            away = x - data["linearised_at"]
            log_scale = data["log_scale"] + away @ data["log_scale_slopes"]
            w = data["mean"] + away @ data["mean_slopes"] + pt.exp(log_scale) * data["latent_z"]
            likelihood = self._given_latents(data, h, r, w.reshape((self.d, -1)), *parameters)
            jacobian += pt.sum(log_scale)
        else:
            likelihood = self._integrated(data, h, r, *parameters)
        likelihood += logdet(data["logdet"], rho) - data["n"] * (self.d + 1) * np.log(2 * np.pi) / 2

        # What replicates or validation units say of the errors, and of their shift.
        sample = data["scatter_root"] + shift[:, None] * data["shift_column"]
        prior = (
            -pt.sum((Delta.inverse_root @ sample) ** 2) / 2 - data["freedom"] @ Delta.log_diagonal
        )
        prior += log_prior(self.kinds, data, v) + Psi.log_density + Delta.log_density
        reported = pt.concatenate([v, (sigma**2)[None], *Psi.correlations, *Delta.correlations])
        return Density(likelihood, prior, jacobian, data["report"] @ reported + data["origin"])

    def _integrated(
        self,
        data: Mapping[str, Any],
        h: Any,
        r: Any,
        kappa: Any,
        Psi: _Covariance,
        Delta: _Covariance,
        slopes: Any,
        sigma: Any,
    ) -> Any:
        """Each entry of h given those before it, and then r given h."""
        gain = 1 / (1 - kappa[:, None] * data["nodes"])
        errors = data["known"] + data["multipliers"] * (Delta.root @ Delta.root.T)[..., None]
        V = gain[:, None] * (Psi.root @ Psi.root.T)[..., None] * gain + errors
        cross = -pt.sum(errors * slopes[:, None], axis=1)  # Of h with r.
        variance, total = sigma**2 - slopes @ cross, 0.0
        for _ in range(self.d):
            pivot, first, own = V[0, 0], h[0], cross[0]
            total += data["weights"] * pt.log(pivot) + first**2 / pivot
            r, variance = r - own * first / pivot, variance - own**2 / pivot
            ratios = V[1:, 0] / pivot
            h, cross = h[1:] - ratios * first, cross[1:] - ratios * own
            V = V[1:, 1:] - ratios[:, None] * V[0, 1:]
        return -pt.sum(total + data["weights"] * pt.log(variance) + r**2 / variance) / 2

    def _given_latents(
        self,
        data: Mapping[str, Any],
        h: Any,
        r: Any,
        w: Any,
        kappa: Any,
        Psi: _Covariance,
        Delta: _Covariance,
        slopes: Any,
        sigma: Any,
    ) -> Any:
        xi = pt.sum(data["known_roots"] * w, axis=1) + data["scales"] * (Delta.root @ w)
        H = h - xi
        if self.sampled == "dense":
            lagged = H @ data["A"]
        else:
            flat, (rows, columns) = (
                H.ravel(),
                (data[k].astype("int64") for k in ("rows", "columns")),
            )
            lagged = pt.zeros_like(flat)[rows].inc(data["A"] * flat[columns]).reshape(H.shape)
        innovations = Psi.inverse_root @ (H - kappa[:, None] * lagged)
        squares = pt.sum(w**2 + innovations**2) + pt.sum((r + slopes @ xi) ** 2) / sigma**2
        volume = sum(logdet(data[f"kappa{k}_logdet"], kappa[k]) for k in range(self.d))
        return volume - data["n"] * (pt.log(sigma) + Psi.log_diagonal.sum()) - squares / 2
