"""A posterior with its model, as numbers and text. The model is rebuilt from its arrays, so its
formula is never run."""

from dataclasses import asdict, fields
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.analysis import storage
from bayesar.analysis.checkpoint import fingerprint
from bayesar.api.groups import by_label
from bayesar.bayes.families import Flat, Named, Prior, Unsaved
from bayesar.bayes.priors import read
from bayesar.bayes.route import Sampled
from bayesar.errors import InputError, collected_warnings
from bayesar.inputs.measurement import Measurement, Sample
from bayesar.inputs.prepare import Inputs, Reading
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.parallel import one_blas_thread

if TYPE_CHECKING:
    from bayesar.api.model import Model
    from bayesar.api.posterior import Posterior

_CSR = ("data", "indices", "indptr")


def save(post: "Posterior", path: Any) -> None:
    import xarray

    (about, arrays), sampled, groups = _taken_apart(post.model), post._sampled, post._groups()
    about |= {"labels": post._labels, "sampler": sampled.sampler, "notes": sampled.notes}
    about |= {"faults": sampled.faults, "accuracy": asdict(sampled.accuracy)}
    about |= {"priors": _written(post.model._spec), "written_by": version("bayesar")}
    groups["constant_data"] = xarray.Dataset(
        {name: ([f"{name}_{k}" for k in range(a.ndim)], a) for name, a in arrays.items()}
    )
    units = post.model._inputs.units.infer_objects()
    plain = units.to_numpy().dtype.kind in "iufM"
    groups["observed_data"]["unit"] = units.to_numpy() if plain else np.array(list(map(str, units)))
    storage.write(path, about, groups)


def load(path: Any) -> "Posterior":
    """The posterior that `post.save` wrote. Nothing in the file is run, not even its formula."""
    from bayesar.api.posterior import Posterior

    about, groups = storage.read(path)
    try:
        with one_blas_thread(), collected_warnings():
            model = _put_together(about, groups)
        values = by_label(groups["posterior"])
        sampled = Sampled(
            {label: values[label] for label in about["labels"]},
            by_label(groups["sample_stats"]),
            about["sampler"],
            Accuracy(**about["accuracy"]),
            about["notes"],
            [tuple(fault) for fault in about["faults"]],
        )
        return Posterior(model, sampled)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise storage.damaged(path, error) from None


def model_fingerprint(model: "Model") -> str:
    """Of its kind and its data, and not of its priors."""
    about, arrays = _taken_apart(model)
    return fingerprint(
        about["model"],
        about["options"],
        about["logdet"],
        model._inputs.labels,
        about.get("error_priors"),
        model._inputs.y,
        *arrays.values(),
    )


def _taken_apart(model: "Model") -> tuple[dict[str, Any], dict[str, Array]]:
    inputs = model._inputs
    kind = next(cls for cls in type(model).__mro__ if cls.__module__.startswith("bayesar."))
    reading = {
        k: v.item() if isinstance(v, np.generic) else v for k, v in asdict(inputs.reading).items()
    }
    about: dict[str, Any] = {
        "model": kind.__name__,
        "options": model._options,
        "logdet": model._logdet,
    }
    about |= {"reading": reading, "columns": inputs.labels, "intercept": inputs.intercept}
    about |= {"input_notes": inputs.notes}
    arrays = {"X": inputs.X, "kept": inputs.kept}
    for name, matrix in inputs.weights.items():
        arrays |= {f"{name}_{part}": getattr(matrix, part) for part in _CSR}
    if measurement := getattr(model, "_measurement", None):
        about["error_priors"] = _written(
            {k: read(v, "error_sd") for k, v in measurement.priors.items()}
        )
        for prefix, record in (("measurement", measurement), ("sample", measurement.sample)):
            own = {f.name: getattr(record, f.name) for f in fields(record)} if record else {}
            own = {k: v for k, v in own.items() if k not in ("sample", "priors")}
            arrays |= {f"{prefix}_{k}": v for k, v in own.items() if isinstance(v, np.ndarray)}
            about[prefix] = {k: v for k, v in own.items() if not isinstance(v, np.ndarray)}
    return about, arrays


def _put_together(about: dict[str, Any], groups: dict[str, Any]) -> "Model":
    from bayesar.api import quantile, sar, sarar, sarg, sarme

    kinds = sar.SAR, sarar.SEM, sarar.SARAR, sarg.SARg, sarme.SARME, quantile.QuantileSAR
    model: Any = object.__new__({cls.__name__: cls for cls in kinds}[about["model"]])
    model._options, model._logdet = about["options"], about["logdet"]
    arrays, y = by_label(groups["constant_data"]), groups["observed_data"]["y"]
    weights = {
        name: sparse.csr_array(tuple(arrays[f"{name}_{part}"] for part in _CSR), (y.size,) * 2)
        for name in ("W", "M")
        if f"{name}_data" in arrays
    }
    for matrix in weights.values():
        matrix.check_format()
    if "measurement" in about:
        own, sampled = (
            about[prefix]
            | {k.removeprefix(f"{prefix}_"): v for k, v in arrays.items() if k.startswith(prefix)}
            for prefix in ("measurement", "sample")
        )
        sample, priors = Sample(**sampled) if sampled else None, _read(about["error_priors"])
        model.errors, model._measurement = None, Measurement(**own, sample=sample, priors=priors)
    inputs = Inputs(
        y.to_numpy(),
        arrays["X"],
        about["columns"],
        about["intercept"],
        pd.Index(y["unit"].to_numpy()),
        arrays["kept"],
        weights,
        about["input_notes"],
        Reading(**about["reading"]),
    )
    model.formula = inputs.reading.formula
    model._assemble(inputs, _read(about["priors"]))
    return model


def _written(spec: dict[str, Prior] | str | None) -> Any:
    def one(prior: Prior) -> list[Any]:
        if isinstance(prior, Named):
            return ["named", prior.family, prior.values]
        if isinstance(prior, Flat):
            return ["flat", prior.reciprocal]
        return ["other", str(prior), prior.support, prior.quantiles().tolist()]

    return {label: one(prior) for label, prior in spec.items()} if isinstance(spec, dict) else spec


def _read(spec: Any) -> Any:
    def one(kind: str, first: Any, *rest: Any) -> Prior:
        return {"named": Named, "flat": Flat, "other": Unsaved}[kind](first, *map(tuple, rest))

    return {label: one(*parts) for label, parts in spec.items()} if isinstance(spec, dict) else spec
