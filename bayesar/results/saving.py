"""A posterior or an estimate with its model, as numbers and text.

The model is rebuilt from its arrays, so opening a file never runs its formula.
"""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesar.analysis import storage
from bayesar.analysis.checkpoint import fingerprint
from bayesar.draws import as_coordinate
from bayesar.errors import InputError, collected_warnings
from bayesar.inputs.prepare import Inputs, Reading
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.parallel import one_blas_thread
from bayesar.priors.reading import priors_to_json
from bayesar.results.estimated import EstimatedModel
from bayesar.results.groups import from_dataset, of_units
from bayesar.results.sampled import SampledModel
from bayesar.results.saved_estimate import estimate_from_saved, estimate_to_saved
from bayesar.results.saved_options import geometry_to_saved, options_from_saved, options_to_saved
from bayesar.results.saved_table import table_from_arrays, table_to_arrays
from bayesar.sampling.samples import Samples
from bayesar.variants.base import Variant

_CSR = ("data", "indices", "indptr")

#: Takes the inputs, the JSON values and the arrays of a file, and returns a model.
Rebuild = Callable[[Inputs, Mapping[str, Any], Mapping[str, Array]], Any]


def save(sampled: SampledModel, path: Any) -> None:
    samples = sampled.samples
    about: dict[str, Any] = {
        "labels": list(samples.values),
        "sampler": samples.sampler,
        "notes": samples.notes,
    }
    about |= {"faults": samples.faults, "accuracy": asdict(samples.accuracy)}
    _write(path, storage.POSTERIOR, sampled.model, sampled.variant, about, sampled.groups())


def save_estimate(
    estimated: EstimatedModel, covariance: tuple[Array, float], pivotal: Array | None, path: Any
) -> None:
    about, arrays = estimate_to_saved(estimated, covariance, pivotal)
    parts = {"estimate": about}, {"estimate": _dataset(arrays)}
    _write(path, storage.ESTIMATE, estimated.model, estimated.variant, *parts)


def _dataset(arrays: Mapping[str, Array]) -> Any:
    import xarray

    return xarray.Dataset(
        {name: ([f"{name}_{k}" for k in range(a.ndim)], a) for name, a in arrays.items()}
    )


def _write(
    path: Any, kind: str, model: Any, variant: Variant, own: dict[str, Any], groups: dict[str, Any]
) -> None:
    """Write a result's own JSON values and groups, together with its model."""
    inputs, (about, arrays) = variant.inputs, _described(model, variant)
    about |= {"priors": priors_to_json(variant.priors), "written_by": version("bayesar")}
    about["table"], columns = table_to_arrays(inputs.table)
    crs, shapes = geometry_to_saved(inputs.geometry)
    groups["observed_data"] = of_units(inputs.y, inputs.units).to_dataset()
    groups["constant_data"] = _dataset(arrays | columns | shapes)
    units = as_coordinate(inputs.units).infer_objects()
    plain = units.to_numpy().dtype.kind in "iufM"
    groups["observed_data"]["unit"] = units.to_numpy() if plain else np.array(list(map(str, units)))
    storage.write(path, kind, about | crs | own, groups)


def read_saved(path: Any, rebuild: Rebuild) -> SampledModel | EstimatedModel:
    about, groups = storage.read(path)
    try:
        arrays = from_dataset(groups["constant_data"])
        about["has_format_1_priors"] = "posterior" in groups and about["format_version"] == 1
        with one_blas_thread(), collected_warnings():
            model = rebuild(_inputs(about, arrays, groups["observed_data"]["y"]), about, arrays)
        if "estimate" in groups:
            own = from_dataset(groups["estimate"])
            return estimate_from_saved(model, model.variant, about["estimate"], own)
        values = from_dataset(groups["posterior"])
        samples = Samples(
            {label: values[label] for label in about["labels"]},
            from_dataset(groups["sample_stats"]),
            about["sampler"],
            Accuracy(**about["accuracy"]),
            about["notes"],
            [tuple(fault) for fault in about["faults"]],
        )
        return SampledModel(model, model.variant, samples)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise storage.damaged(path, error) from None


def model_fingerprint(model: Any, variant: Variant) -> str:
    """Return a hash of the model's kind and its data. The priors are not part of it."""
    about, arrays = _described(model, variant)
    kind = [about.get(key) for key in ("model", "options", "logdet", "columns", "error_priors")]
    kind += [about["endogeneity"]["labels"]] if "endogeneity" in about else []
    kind += [about["panel"]] if "panel" in about else []
    return fingerprint(*kind, variant.inputs.y, *arrays.values())


def _described(model: Any, variant: Variant) -> tuple[dict[str, Any], dict[str, Array]]:
    inputs, (more_about, more_arrays) = variant.inputs, variant.to_saved()
    reading = {
        k: v.item() if isinstance(v, np.generic) else v for k, v in asdict(inputs.reading).items()
    }
    about = {"model": model.saved_as, "options": variant.options, "logdet": variant.logdet}
    about |= {"reading": reading, "columns": inputs.labels, "intercept": inputs.intercept}
    arrays = {"X": inputs.X, "kept": inputs.kept}
    for name, matrix in inputs.weights.items():
        arrays |= {f"{name}_{part}": getattr(matrix, part) for part in _CSR}
    options, their_arrays = options_to_saved(inputs)
    about |= {"input_notes": inputs.notes} | options | more_about
    return about, arrays | their_arrays | more_arrays


def _inputs(about: Mapping[str, Any], arrays: Mapping[str, Array], y: Any) -> Inputs:
    options = options_from_saved(about, arrays)
    layout = options.get("layout")
    size = len(layout.units) if layout else y.size
    weights = {
        name: sparse.csr_array(tuple(arrays[f"{name}_{part}"] for part in _CSR), (size, size))
        for name in ("W", "M")
        if f"{name}_data" in arrays
    }
    for matrix in weights.values():
        matrix.check_format()
    return Inputs(
        y.to_numpy(),
        arrays["X"],
        about["columns"],
        about["intercept"],
        layout.rows if layout else pd.Index(y["unit"].to_numpy()),
        arrays["kept"],
        weights,
        about["input_notes"],
        Reading(**{"has_format_1_priors": about["has_format_1_priors"]} | about["reading"]),
        table=table_from_arrays(about.get("table"), arrays),
        **options,
    )
