"""A posterior with its model, as numbers and text.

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
from bayesar.errors import InputError, collected_warnings
from bayesar.inputs.prepare import Inputs, Reading
from bayesar.linalg import Array
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.parallel import one_blas_thread
from bayesar.priors.reading import priors_to_json
from bayesar.results.groups import from_dataset, of_units
from bayesar.results.sampled import SampledModel
from bayesar.results.saved_table import table_from_arrays, table_to_arrays
from bayesar.sampling.samples import Samples
from bayesar.variants.base import Variant

_CSR = ("data", "indices", "indptr")

#: Takes the inputs, the JSON values and the arrays of a file, and returns a model.
Rebuild = Callable[[Inputs, Mapping[str, Any], Mapping[str, Array]], Any]


def save(sampled: SampledModel, path: Any) -> None:
    import xarray

    variant, samples, groups = sampled.variant, sampled.samples, sampled.groups()
    about, arrays = _described(sampled.model, variant)
    about |= {"labels": list(samples.values), "sampler": samples.sampler, "notes": samples.notes}
    about |= {"faults": samples.faults, "accuracy": asdict(samples.accuracy)}
    about |= {"priors": priors_to_json(variant.priors), "written_by": version("bayesar")}
    about["table"], columns = table_to_arrays(variant.inputs.table)
    arrays |= columns
    groups["observed_data"] = of_units(variant.inputs.y, variant.inputs.units).to_dataset()
    groups["constant_data"] = xarray.Dataset(
        {name: ([f"{name}_{k}" for k in range(a.ndim)], a) for name, a in arrays.items()}
    )
    units = variant.inputs.units.infer_objects()
    plain = units.to_numpy().dtype.kind in "iufM"
    groups["observed_data"]["unit"] = units.to_numpy() if plain else np.array(list(map(str, units)))
    storage.write(path, about, groups)


def read_saved(path: Any, rebuild: Rebuild) -> SampledModel:
    about, groups = storage.read(path)
    try:
        arrays, values = from_dataset(groups["constant_data"]), from_dataset(groups["posterior"])
        with one_blas_thread(), collected_warnings():
            model = rebuild(_inputs(about, arrays, groups["observed_data"]["y"]), about, arrays)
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
    return about | {"input_notes": inputs.notes} | more_about, arrays | more_arrays


def _inputs(about: Mapping[str, Any], arrays: Mapping[str, Array], y: Any) -> Inputs:
    weights = {
        name: sparse.csr_array(tuple(arrays[f"{name}_{part}"] for part in _CSR), (y.size,) * 2)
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
        pd.Index(y["unit"].to_numpy()),
        arrays["kept"],
        weights,
        about["input_notes"],
        Reading(**{"has_format_1_priors": about["format_version"] == 1} | about["reading"]),
        table=table_from_arrays(about.get("table"), arrays),
    )
