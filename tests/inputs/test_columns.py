"""Data frames whose columns would be misread, and honest ones that must give no warning."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayesar as bs
from bayesar.inputs.columns import checked_column
from tests.cases import dataset

DATA, W = dataset("columbus")


def column_of(form, odd=None):
    cells = [form.format(value) for value in DATA.INC]
    return DATA.assign(v=[(odd or {}).get(k, cell) for k, cell in enumerate(cells)])


@pytest.mark.parametrize("formula", ["CRIME ~ v", "CRIME ~ np.log(v)", "CRIME ~ I(2 * v)"])
@pytest.mark.parametrize(
    ("data", "cell"),
    [
        (column_of("{}", dict.fromkeys(range(6, 40), "..")), "row 6 has '..'"),
        (column_of("{}", dict.fromkeys(range(4, 48), "-")), "row 4 has '-'"),
        (column_of("{}", {k: f"{k}k" for k in range(7, 40)}), "row 7 has '7k'"),
        (column_of("{:.0f}k"), "row 0 has '20k'"),
        (column_of("EUR {:.0f}"), "row 0 has 'EUR 20'"),
        (column_of("{:.1f}%", {8: "n/a"}), "row 8 has 'n/a'"),
        (column_of("${:.2f}", {8: "€3.10"}), "row 8 has '€3.10'"),
        (column_of("{}", {3: "<5", 8: "<5"}), "row 3 has '<5'"),
        (column_of("{:.1f}*"), "row 0 has '19.5*'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_numbers_as_text_are_refused_by_naming_the_cell(formula, data, cell):
    with pytest.raises(bs.InputError, match="numbers stored as text") as caught:
        bs.SAR(formula, data, W)
    assert cell in str(caught.value)


def test_numbers_with_an_unknown_unit_give_a_warning():
    with pytest.warns(bs.BayesarWarning, match="keep only the numbers"):
        bs.SAR("CRIME ~ v", DATA.assign(v=[f"{k % 20 / 4} bushels" for k in range(49)]), W)


@pytest.mark.parametrize(
    "levels",
    [
        [f"Zone {k}" for k in range(20)],
        [f"{5 * k}-{5 * k + 4}" for k in range(15)],
        [f"{year}Q{k}" for year in (2019, 2020, 2021) for k in (1, 2, 3, 4)],
        [f"{k}{letter}" for k in range(1, 6) for letter in "ABC"],
        ["<10k", "10k-20k", ">20k"],
        ["None", "Attached", "Detached"],
        ["-", "+", "++"],
        ["EU", "NA", "SA"],
    ],
    ids=lambda levels: levels[0],
)
def test_honest_factors_pass(levels):
    params = bs.SAR("CRIME ~ g", DATA.assign(g=np.resize(levels, 49)), W).estimate().params
    assert sum(label.startswith("beta[g") for label in params.index) == len(levels) - 1


@pytest.mark.parametrize("term", ["g", "C(g)"])
@pytest.mark.parametrize("level", ["#N/A", "NULL", ".", "..", "n/a", "", "nan"])
def test_a_level_that_is_a_code_gives_a_warning(level, term):
    with pytest.warns(bs.BayesarWarning, match="stands for a missing value"):
        bs.SAR(f"CRIME ~ {term}", DATA.assign(g=["a", "b"] * 24 + [level]), W)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (DATA.INC, [-999]),
        (DATA.INC, [-999, -998, 9999]),
        (DATA.INC.astype("float32"), [999.9]),
        (DATA.INC * 1000, [-99]),
        (DATA.INC * 1000, [-666666666]),
        (DATA.INC - 15, [-3.4028235e38]),
        (DATA.CP, [-9]),
        (DATA.CP, [99]),
    ],
)
@pytest.mark.parametrize("formula", ["CRIME ~ v", "v ~ HOVAL"])
def test_a_code_far_from_the_rest_gives_a_warning(values, codes, formula):
    column = values.to_numpy(copy=True)
    column[7 : 7 + len(codes)] = codes
    with pytest.warns(bs.BayesarWarning, match="'v' has .* in rows 7"):
        bs.SAR(formula, DATA.assign(v=column), W)


def test_honest_columns_give_no_warning():
    rng = np.random.default_rng(0)
    columns = [
        column
        for name in ("columbus", "boston", "elect80")
        for _, column in dataset(name)[0].select_dtypes("number").dropna().items()
    ]
    for n in [30, 100, 1000] * 30:
        columns += [rng.standard_cauchy(n), rng.lognormal(0, 3, n), rng.pareto(0.5, n)]
        columns += [rng.integers(-1, 2, n), rng.integers(0, 100, n), rng.integers(0, 1000, n)]
        columns += [rng.poisson(2, n), rng.normal(0, 5, n).round()]
    with warnings.catch_warnings(action="error"):
        for column in columns:
            checked_column(pd.Series(column, name="v"), {"term"}, pd.RangeIndex(len(column)))
