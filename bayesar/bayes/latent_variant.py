"""The numbers that `latent_model` runs on, and where its search starts."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayesar.bayes.blocks import Ranges, Regression, prior_data
from bayesar.bayes.general import Values
from bayesar.bayes.laplace import Bell
from bayesar.bayes.latent_model import LatentForm
from bayesar.bayes.latent_priors import Exposure
from bayesar.bayes.latent_state import State, known_roots, mean_shift, seen_columns, split
from bayesar.bayes.program import Program
from bayesar.bayes.ridges import straightened
from bayesar.bayes.target import Target
from bayesar.errors import InputError
from bayesar.estimation.problem import Point
from bayesar.linalg import DENSE_LIMIT, Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.curve import Curve
from bayesar.linalg.qr import least_squares, r_factor
from bayesar.linalg.spectral import Eigen, Spectral, spectral_for, symmetric_part
from bayesar.variants.gaussian.qmle import fit_qmle
from bayesar.variants.sarme.me_qmle import LatentProblem, fit_me_qmle


@dataclass(frozen=True)
class LatentVariant:
    problem: LatentProblem
    exposure: Exposure
    target: Target
    spectral: Spectral | None
    start: Point
    method: str

    @staticmethod
    def of(problem: LatentProblem, exposure: Exposure, target: Target) -> "LatentVariant":
        engine = problem.lag.engines["rho"]
        spectral = spectral_for(engine, seen_columns(exposure)) if exposure.spatial else None
        with suppress(InputError):  # The correction may not exist.
            fit = fit_me_qmle(problem)
            if fit.details["reliability"] > 0.1:
                return LatentVariant(problem, exposure, target, spectral, fit.point, "me_qmle")
        return LatentVariant(
            problem, exposure, target, spectral, fit_qmle(problem.lag).point, "qmle"
        )

    @cached_property
    def _priors(self) -> dict:
        return self.exposure.priors(self.target.priors)

    @cached_property
    def _ranges(self) -> Ranges:
        own = [ends for _, ends in self._priors.values()]
        return Ranges([*Regression(self.target).ends, self.target.priors.ranges["sigma"], *own])

    def programs(self, curves: Mapping[str, Curve]) -> list[tuple[Program, Array]]:
        guess, common = self._guess(), self._common(curves["rho"])
        priors = [*Regression(self.target).priors, self.target.priors.scalars["sigma"]]
        kinds, prior_numbers = prior_data([*priors, *(p for p, _ in self._priors.values())])
        labels = [*Regression(self.target).labels, "sigma", "sigma2", *self._priors]
        form = LatentForm(kinds, self.exposure.measurement.d)
        common |= prior_numbers
        program = Program(form, common | self._by_node(), labels, guess).settled()
        if self.exposure.is_sampled:  # Then that model, with the mean error, was only a guide.
            program = self._with_latents(replace(program, data=common), program, curves)
        elif self.exposure.measurement.priors:
            # The data may fix only the total variances: a larger error then takes from the others.
            picks = (common[f"pick_{name}"] for name in ("error_sd", "tau", "sigma"))
            program = straightened(program, next(picks) - sum(picks))
        outcome = self.problem.lag.p + 2
        return [(program, np.append(guess.centre[:outcome], program.bell.centre[outcome:]))]

    def _guess(self) -> Bell:
        exposure, n, d = self.exposure, self.problem.lag.n, self.exposure.measurement.d
        seen, R = exposure.measurement.observed, r_factor([exposure.Z])
        alpha = least_squares(exposure.Z, seen)
        h = seen - exposure.Z @ alpha
        own = np.maximum(h.var(axis=0) - np.diag(self.problem.total) / n, h.var(axis=0) / 5)
        kappa, reach = np.zeros(d), 1.0
        if exposure.spatial:
            A = symmetric_part(self.problem.lag.engines["rho"].network)
            lagged, reach = A.W @ h, A.bounds[1]
            kappa = (np.sum(h * lagged, axis=0) / np.sum(lagged**2, axis=0)).clip(
                -0.8 * reach, 0.8 * reach
            )
        sds, small = np.sqrt(np.diag(self.problem.Delta)), n**-0.5
        guesses = {  # A value, and a rough SD.
            "kappa": (kappa, reach * small),
            "tau": (np.sqrt(own), np.sqrt(own) * small),
            "error_sd": (sds, sds * small),
            "shift": (mean_shift(exposure), sds * small),
            "alpha": (alpha.T.ravel(), 0.0),
        }
        regression = Regression(self.target).guess(self.start)
        values: list[Any] = [regression[0], [self.start.sigma]]
        roots = [regression[1], self.start.sigma * small]
        for part, labels in exposure.parts.items():
            value, sd = guesses.get(part, (np.zeros(len(labels)), small))
            if labels:
                values.append(value)
                spread = np.kron(np.diag(h.std(axis=0)), np.linalg.inv(R))
                roots.append(spread if part == "alpha" else np.eye(len(labels)) * sd)
        return Bell(*self._ranges.free(np.concatenate(values), linalg.block_diag(*roots)))

    def _common(self, curve: Curve) -> dict[str, Array]:
        """How the parameters are picked from their vector and reported, and the error sample."""
        exposure, regression = self.exposure, Regression(self.target)
        p, d, sample = self.problem.lag.p, exposure.measurement.d, exposure.measurement.sample
        eye, place = (
            np.eye(p + 2 + len(self._priors)),
            {k: j for j, k in enumerate(self._priors, p + 2)},
        )
        picks = {"regression": eye[: p + 1], "rho": eye[p], "sigma": eye[p + 1]}
        picks["slopes"] = eye[exposure.columns]
        first, second = np.triu_indices(d, 1)
        reported = [*range(p + 2), len(eye)]  # sigma2 follows the vector, and then correlations.
        for part, labels in exposure.parts.items():
            places = [place[label] for label in labels]
            picks[part] = eye[places] if labels else np.zeros((d, len(eye)))
            if part.endswith("_corr"):
                picks[part] = np.zeros((d * d, len(eye)))
                picks[part][(second * d + first)[: len(labels)]] = eye[places]
                places = [
                    len(eye) + 1 + len(first) * (part == "error_corr") + k
                    for k in range(len(labels))
                ]
            reported += places
        report = regression.report(len(eye) - p + 2 * len(first))

        scatter_root, shift_column, freedom = np.zeros((d, d + 1)), np.zeros(d + 1), np.zeros(d)
        if sample:
            scatter_root[:, :d] = np.linalg.cholesky(sample.scatter.sum(axis=0))
            freedom = sample.freedom.sum(axis=0, dtype=float) + (sample.shifts is not None)
            shift_column[d] = 0 if sample.shifts is None else np.sqrt(len(sample.shifts))
        return {
            **{f"pick_{name}": rows for name, rows in picks.items()},
            **{name: rows[reported] for name, rows in report.items()},
            **self._ranges.data,
            "logdet": curve.table,
            "n": np.array(float(self.problem.lag.n)),
            "mean_shift": mean_shift(exposure),
            "no_error_sd": np.array(0.0 if exposure.parts["error_sd"] else 1.0),
            "scatter_root": scatter_root,
            "shift_column": shift_column,
            "freedom": freedom,
        }

    def _rows(self, rows: Array) -> dict[str, Array]:
        lag, seen, Z, proxied = split(self.exposure, rows)
        lag = lag @ Regression(self.target).columns
        columns = {"seen": seen.T, "Z": Z.T, "proxied": proxied.T}
        return {"outcome": lag[:, -1], "regressors": lag[:, :-1]} | columns

    def _by_node(self) -> dict[str, Array]:
        measurement, n = self.exposure.measurement, self.problem.lag.n
        known, multipliers = measurement.known, measurement.multipliers
        if self.spectral is None:
            rows = seen_columns(self.exposure)
            rows = r_factor([rows]) if measurement.is_constant else rows
            nodes, weights = np.zeros(len(rows)), np.full(len(rows), n / len(rows))
        else:
            known, multipliers = known.mean(axis=0)[None], multipliers.mean(axis=0)[None]
            (nodes, weights), (row_nodes, rows) = self.spectral.rule, self.spectral.forms
            if not isinstance(self.spectral, Eigen):  # The trace has nodes of its own.
                rows = np.pad(rows, ((len(nodes), 0), (0, 0)))
                nodes, weights = np.append(nodes, row_nodes), np.append(weights, 0 * row_nodes)
        return self._rows(rows) | {
            "nodes": nodes,
            "weights": weights,
            "known": _by_last(known, len(nodes)),
            "multipliers": _by_last(multipliers, len(nodes)),
        }

    def _with_latents(self, bare: Program, guide: Program, curves: Mapping[str, Curve]) -> Program:
        exposure, bell, n = self.exposure, guide.bell, self.problem.lag.n
        d, size = exposure.measurement.d, len(bell.centre)
        steps = np.vstack([np.zeros(size), bell.basis.T, -bell.basis.T])
        state = State(exposure, guide.values(bell.centre + steps))
        data = bare.data | self._rows(seen_columns(exposure))
        for name, at in (
            ("mean", state.mean_w),
            ("log_scale", -np.log(state.precision_diagonal) / 2),
        ):
            first, ahead, behind = np.split(at.T.reshape(len(steps), -1), [1, size + 1])
            data[name] = first[0]
            data[f"{name}_slopes"] = np.linalg.solve(bell.basis.T, (ahead - behind) / 2)
        data |= {
            "linearised_at": bell.centre,
            "known_roots": _by_last(known_roots(exposure), n),
            "scales": _by_last(exposure.measurement.scales, n),
        }
        data |= {
            f"kappa{k}_logdet": curves[label].table
            for k, label in enumerate(exposure.parts["kappa"])
        }
        A = symmetric_part(self.problem.lag.engines["rho"].network).W
        if dense := n <= DENSE_LIMIT and A.nnz > max(0.05 * n**2, 30 * n):
            data["A"] = A.toarray()
        else:
            links = sparse.block_diag([A] * d, format="coo")
            data |= {"A": links.data, "rows": 1.0 * links.row, "columns": 1.0 * links.col}
        form = replace(guide.form, sampled="dense" if dense else "sparse")  # type: ignore[type-var]
        return replace(bare, form=form, data=data, latents=n * d)

    def improved(self, values: Values) -> "LatentVariant":
        if self.spectral is None or self.exposure.is_sampled:
            return self
        better = self.spectral.improved(State(self.exposure, values).integrand())
        return self if better is self.spectral else replace(self, spectral=better)

    def accuracy(self, values: Values) -> Accuracy | None:
        if self.spectral is None or self.exposure.is_sampled:
            return None
        return self.spectral.accuracy(State(self.exposure, values).integrand())


def _by_last(rows: Array, count: int) -> Array:
    """With its first axis, which may have one row for all, made full and moved to the end."""
    return np.moveaxis(np.broadcast_to(rows, (count, *rows.shape[1:])), 0, -1)
