"""Fits side by side. A parser of each format must read back the text that went in."""

import re
from html.parser import HTMLParser

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import bayesar as bs
from bayesar.report.markup import latex_text
from tests.cases import ANSWERS, model_of

pytestmark = pytest.mark.filterwarnings("ignore:LOO is unreliable")
texts = st.text(r"ab1 \`*_{}[]()<>&;#|~^$%!:/-'" + '"', min_size=1).map(str.strip).filter(bool)


@pytest.fixture(scope="module")
def fits():
    return {
        "OLS": model_of("columbus", bs.OLS).estimate(),
        "Lag": model_of("columbus").estimate(),
        "2SLS": model_of("columbus").estimate("2sls", robust=True),
        "Bayes": model_of("columbus", durbin=True).sample(seed=0, sampler="direct"),
    }


class _Cells(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.cells, self.tags, self.inside = [], set(), False
        self.feed(text)

    def handle_starttag(self, tag, _):
        self.tags.add(tag)
        if tag in ("td", "th"):
            self.cells, self.inside = [*self.cells, ""], True

    def handle_endtag(self, tag):
        self.inside &= tag not in ("td", "th")

    def handle_data(self, data):
        if self.inside:
            self.cells[-1] += data


def test_the_cells_are_the_fits_figures(fits):
    frame = bs.table(fits, impacts=True, stars=True).to_frame()
    theirs, rows = ANSWERS["columbus"]["sar"], list(frame.index)
    assert list(frame.loc["rho"])[:2] == ["", f"{theirs['params']['rho']:.3f}***"]
    assert frame.Lag.iloc[1] == f"({theirs['bse']['rho']:.3f})"
    assert list(frame.loc["AIC"]) == ["382.75", f"{10 - 2 * theirs['llf']:.2f}", "", ""]
    assert frame.Bayes["LOO elpd"] == f"{fits['Bayes'].loo().elpd:.2f}"
    assert frame.Lag["INC, total"].startswith(f"{theirs['impacts']['total']['INC']:.3f}")
    assert list(frame.loc["Covariance"]) == ["classical", "information", "robust", ""]
    assert (
        rows.index("beta[HOVAL]")
        < rows.index("gamma[INC]")
        < rows.index("sigma2")
        < rows.index("n")
    )
    low, high = fits["Bayes"].summary(0.1).loc["rho", ["lower", "upper"]]
    assert (
        bs.table(fits, intervals=True, alpha=0.1).to_frame().Bayes.iloc[1]
        == f"[{low:.3f}, {high:.3f}]"
    )


def test_a_small_coefficient_keeps_its_figures():
    frame = bs.table({"OLS": model_of("boston", bs.OLS).estimate()}).to_frame()
    assert re.fullmatch(r"-0\.000\d\d", frame.OLS["beta[TAX]"])


def test_labels_are_renamed_and_left_out(fits):
    labels = {"INC": "Income", "rho": "Lag", "beta[Intercept]": None, "n": "Tracts"}
    rows = set(bs.table(fits, impacts=True, labels=labels).to_frame().index)
    assert {"Income", "W \N{MULTIPLICATION SIGN} Income", "Income, direct", "Lag", "Tracts"} <= rows
    assert not {"beta[Intercept]", "beta[INC]"} & rows
    with pytest.raises(bs.InputError, match="Did you mean 'INC'"):
        bs.table(fits, labels={"inc": "Income"})
    with pytest.raises(bs.InputError, match="dict of estimates"):
        bs.table({"model": fits["OLS"].model})


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(text=texts)
@example(text="[a](b) ![c](d) <script> a_b_ **c** |")
def test_text_stays_text_in_markdown_and_html(fits, text):
    table = bs.table({text: fits["2SLS"]}, labels={"rho": text}, caption=text)
    markdown = (
        MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(table.to_markdown())
    )
    for page in map(_Cells, (markdown, table.to_html())):
        assert page.cells[1:3] == [text, text]
        assert page.tags <= {"table", "thead", "tbody", "tr", "td", "th", "p", "small", "caption"}


def test_text_stays_text_in_latex(fits):
    assert latex_text("[\\input{x}] 5% & $a_b^c$ #1 ~ --\n") == (
        r"{}[\textbackslash{}input\{x\}] 5\% \& \$a\_b\textasciicircum{}c\$ \#1 "
        r"\textasciitilde{} -{}- "
    )
    lines = bs.table(fits, labels={"rho": "a & b"}, caption="100%").to_latex().splitlines()
    assert {len(re.findall(r"(?<!\\)&", line)) for line in lines if line.endswith("\\\\")} == {4}
    assert r"\caption{100\%}" in lines


def test_factors_are_renamed_and_what_differs_between_fits_is_shown():
    data, W = bs.datasets.columbus()
    data = data.assign(n=data.INC)
    fits = {
        "a": bs.OLS("CRIME ~ n + C(CP)", data, W).estimate(),
        "b": bs.OLS("np.log(CRIME) ~ n", data, W, case_weights="HOVAL").estimate(),
    }
    frame = bs.table(fits, labels={"n": "Tracts", "CP": "Core"}).to_frame()
    assert {"beta[n]", "Tracts", "Core: 1"} <= set(frame.index)
    assert frame.loc[["Outcome", "Case weights"]].b.tolist() == ["np.log(CRIME)", "HOVAL"]
