"""The public docstrings are complete, and their examples print what they show."""

import doctest
import inspect
import pydoc
import re
from functools import cached_property

import matplotlib.pyplot as plt
import pytest

import bayesar as bs
from bayesar.analysis.evidence import Evidence
from bayesar.api.model import Model
from bayesar.api.quantile import Quantiles
from bayesar.api.sarg import Selection
from bayesar.linalg.accuracy import Accuracy
from bayesar.results.estimate import Estimate, EstimatedParameters
from bayesar.results.posterior import Posterior
from bayesar.results.prior_study import PriorStudy
from bayesar.results.side_by_side import Table
from bayesar.simulate.monte_carlo import Study

#: Users are given these and never build them, so their constructors are not public.
RESULTS = (
    *(Accuracy, Estimate, EstimatedParameters, Evidence, Posterior),
    *(PriorStudy, Quantiles, Selection, Study, Table),
)
#: These methods have no underscore only because other modules of the package call them.
INTERNAL = {
    *("Accuracy.of", "Accuracy.plus", "Accuracy.warn_if_inaccurate", "LogDet.from_curve"),
    *("ErrorSource.measure", "ErrorSource.with_proxies", "Replicates.with_proxies"),
    *("ErrorPrior.measure", "KnownError.measure", "Replicates.measure", "Validation.measure"),
}
PROPERTY = property | cached_property


def members(cls):
    """Yield the public methods and properties that bayesar gives a class, inherited ones too."""
    for owner in (own for own in cls.__mro__ if own.__module__.startswith("bayesar")):
        for name, member in vars(owner).items():
            is_public = name == "__call__" or not name.startswith("_")
            if is_public and (isinstance(member, PROPERTY) or inspect.isroutine(member)):
                yield f"{owner.__name__}.{name}", getattr(owner, name)


def public_objects():
    found = {cls.__name__: cls for cls in (Model, *RESULTS)}
    for module in (bs, bs.datasets, bs.simulate):
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for cls in list(filter(inspect.isclass, found.values())):
        found |= {name: member for name, member in members(cls) if name not in INTERNAL}
    return found


PUBLIC = public_objects()
CALLABLE = [
    name
    for name, own in PUBLIC.items()
    if callable(own) and own not in (*RESULTS, bs.InputError, bs.BayesarWarning)
]
MODELS = [own for own in PUBLIC.values() if inspect.isclass(own) and issubclass(own, Model)]


def described(docstring, heading):
    """Return the names in a NumPy-style section that have a description beneath them."""
    text = inspect.cleandoc(docstring or "")
    parts = re.split(r"^(\w[\w ]*)\n-{3,}$", text, flags=re.M)
    section = dict(zip(parts[1::2], parts[2::2], strict=True)).get(heading, "")
    entries = re.findall(r"^(\S.*)\n +\S", section, flags=re.M)
    return {name.lstrip("*") for entry in entries for name in entry.split(" : ")[0].split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_object_has_a_docstring_of_its_own(name):
    docstring = PUBLIC[name].__doc__
    assert docstring
    # A dataclass with no docstring is given its signature as one, which has no full stop.
    assert docstring.splitlines()[0].endswith(".")


@pytest.mark.parametrize("name", CALLABLE)
def test_the_described_parameters_are_those_of_the_signature(name):
    own = PUBLIC[name]
    found = described(own.__doc__, "Parameters")
    if own in MODELS and own.__init__ is Model.__init__:
        found |= described(Model.__init__.__doc__, "Parameters")
    assert found == inspect.signature(own).parameters.keys() - {"self"}


@pytest.mark.parametrize("name", [name for name in CALLABLE if not inspect.isclass(PUBLIC[name])])
def test_a_function_describes_its_result_if_it_has_one(name):
    has_result = inspect.signature(PUBLIC[name]).return_annotation is not None
    assert bool(described(PUBLIC[name].__doc__, "Returns")) == has_result


@pytest.mark.parametrize("cls", MODELS)
def test_help_on_a_model_shows_the_shared_keywords(cls):
    text = pydoc.plain(pydoc.render_doc(cls))
    assert "standardize : bool or str" in text
    assert cls is Model or "`Model`" in cls.__doc__


@pytest.mark.parametrize("name", [k for k, own in PUBLIC.items() if ">>>" in (own.__doc__ or "")])
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    assert any(step.want for step in example.examples), "The example shows no output."
    report = []
    result = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    plt.close("all")
    assert not result.failed, "".join(report)
