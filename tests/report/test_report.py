import json
import os
import re
import shutil
import subprocess
from html import escape
from html.parser import HTMLParser
from itertools import pairwise

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import bayesar as bs
from tests.cases import ROOT, model_of
from tests.cli_cases import squares

HOSTILE = "<script>a$_{$</script>&"


@pytest.fixture(scope="module")
def post():
    data = squares().rename(columns={"z": HOSTILE}).set_axis([f"<img src={k}>" for k in range(64)])
    links = bs.simulate.lattice(8).toarray()
    links[0] = links[:, 0] = 0
    model = bs.SAR(f"y ~ x + `{HOSTILE}`", data, links, priors={"rho": "Normal(0.2, 0.5)"})
    return model.sample(seed=0, sampler="direct")


@pytest.mark.parametrize("kind", ["posterior", "prior", "trace", "impacts", "moran", "qq", "map"])
def test_each_plot_is_drawn_on_the_users_axes(post, kind):
    ax, open_before = Figure().subplots(), pyplot.get_fignums()
    assert post.plot(kind, ax) is ax.figure
    assert ax.has_data()
    assert pyplot.get_fignums() == open_before


def test_the_plots_show_the_right_numbers(post):
    (ax,) = post.plot(labels="rho", methods=["qmle", "qsm"]).axes
    assert [line.get_xdata()[0] for line in ax.lines[:2]] == [
        post.model.estimate(k).params.rho for k in ("qmle", "qsm")
    ]
    shaded = ax.collections[1].get_paths()[0].vertices[:, 0]
    ends = np.quantile(post.idata.posterior["rho"], [0.025, 0.975])
    assert [shaded.min(), shaded.max()] == pytest.approx(ends)
    x, y = post.plot("prior", labels="rho").axes[0].lines[1].get_data()
    assert y == pytest.approx(stats.truncnorm.pdf(x, -2.4, 1.6, 0.2, 0.5))
    dots = post.plot("impacts", labels="x").axes[0].lines[-1].get_xdata()
    assert dots == pytest.approx(post.impacts().loc["x"]["mean"].values)

    mean, inputs, W = post.summary()["mean"], post.model.variant.inputs, post.model.W.toarray()
    errors = inputs.y - mean.rho * W @ inputs.y - inputs.X @ mean[inputs.labels]
    z, lag = post.plot("moran").axes[0].lines[2].get_data()
    assert np.array([z, lag]) == pytest.approx(
        np.array([stats.zscore(errors), W @ stats.zscore(errors)])
    )
    assert np.asarray(post.plot("map").axes[0].collections[0].get_array()) == pytest.approx(errors)


def test_a_zero_line_is_drawn_only_where_zero_means_no_effect(post):
    axes = post.model.estimate().plot(labels=["beta[x]", "beta[Intercept]", "sigma2"]).axes
    lines = [[list(line.get_xdata()) for line in ax.lines] for ax in axes]
    assert [[0, 0] in own for own in lines] == [True, False, False]


def test_panels_are_renamed_and_left_out(post):
    figure = post.plot(rename={"rho": r"$\rho_W$", "x": "Cost ($)", "Intercept": None})
    figure.draw_without_rendering()
    assert [ax.get_xlabel() for ax in figure.axes][:3] == [
        r"$\rho_W$",
        r"Cost (\$)",
        HOSTILE.replace("$", r"\$"),
    ]


def test_long_numbers_on_an_axis_do_not_touch():
    figure = model_of("boston").estimate().plot("impacts")
    figure.draw_without_rendering()
    for ax in figure.axes:
        low, high = ax.get_xlim()
        shown = [text for text in ax.get_xticklabels() if low <= text.get_position()[0] <= high]
        boxes = [text.get_window_extent() for text in shown]
        assert len(boxes) >= 2
        assert all(left.x1 < right.x0 for left, right in pairwise(boxes))


def test_a_studys_plot():
    study = model_of("columbus").prior_study({"default": None, "tight": {"rho": "Normal(0, 0.1)"}})
    assert "\N{GREEK SMALL LETTER RHO}" in [ax.get_title() for ax in study.plot().axes]
    (ax,) = study.plot("total[INC]", rename={"INC": "Income"}).axes
    assert ax.get_title() == "Income, total impact"
    dots = study.plot("total[INC]").axes[0].lines[-1].get_xdata()
    assert dots == pytest.approx(study.table.query("parameter == 'total[INC]'")["mean"].values)


def test_bad_plots(post):
    for call, words in [
        (lambda: post.plot("traces"), "Did you mean 'trace'"),
        (lambda: post.plot(labels="roh"), "Did you mean 'rho'"),
        (lambda: post.plot(ax=Figure().subplots(), labels=["rho", "sigma"]), "has 2 panels"),
        (lambda: post.plot(ax=Figure()), "Matplotlib axes"),
        (lambda: bs.load(ROOT / "tests/saved/sar_1.nc").plot("map"), "needs geometry"),
        (lambda: post.plot(rename={"roh": "Lag"}), "label to rename 'roh'. Did you mean 'rho'"),
        (lambda: post.plot(rename=["Lag"]), "must be a dict"),
        (lambda: post.plot(labels={"x": "Income"}), "pass the dict as rename="),
        (lambda: post.plot(labels="rho", rename={"rho": None}), "nothing to show"),
        (lambda: post.plot("map", unit=3), "unit= is for the plot 'spillover'"),
        (lambda: post.plot("spillover"), "starts from one unit"),
        (lambda: post.plot("spillover", unit=3), "Unknown unit 3. Pass unit= .* '<img src=0>'"),
        (lambda: post.plot("spillover", unit=[3]), "Unknown unit"),
        (lambda: post.plot("spillover", unit="<img src=9>", labels="xx"), "Did you mean 'x'"),
        (lambda: post.plot("latent"), "no latent"),
    ]:
        with pytest.raises(bs.InputError, match=words):
            call()


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def report(post, tmp_path_factory):
    post.report(path := tmp_path_factory.mktemp("report") / "fit.html", rename={"x": "Income"})
    return path.read_text(encoding="utf-8")


def test_the_page_is_self_contained_and_keeps_names_as_text(post, report):
    page = Page(report)
    assert [source[:22] for source in page.sources] == ["data:image/png;base64,"] * 7
    assert "script" not in page.tags
    for words in (f"beta[{HOSTILE}]", "<img src=0>", "no sign of trouble", "Normal(0.2, 0.5)"):
        assert words in page.text
    assert f"{post.impacts()['mean']['x', 'total']:#.4g}" in page.text


def findings_of(report):
    heading, first = report.split("<h2>")[1].split("</h2>")
    assert heading == "Findings"
    return Page(first).text


def test_the_page_leads_with_the_findings(post, report):
    total, rho = post.impacts().loc["x", "total"], post.summary().loc["rho"]
    text = findings_of(report)
    assert (
        f"Income has a total impact of {total['mean']:#.3g} (95% interval {total.lower:#.3g}"
        in text
    )
    assert f"is {rho['mean']:#.3g} (95%" in text
    assert "find no misfit" in text


def test_the_page_leads_with_a_misfit(tmp_path):
    data, W = bs.datasets.boston()
    bs.OLS("log_value ~ 1", data, W).sample(seed=0, sampler="direct").report(tmp_path / "fit.html")
    text = findings_of((tmp_path / "fit.html").read_text(encoding="utf-8"))
    assert text.strip().startswith("The model does not fit")
    assert "Spatial dependence is left in the residuals" in text


_MEASURE = """
<script>onload = () => { document.body.textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    loaded: [...page.images].filter(image => image.naturalWidth).length,
    hidden: [...page.images].filter(image => !image.checkVisibility()).map(i => i.alt.slice(0, 12)),
  })))}</script>
"""


@pytest.mark.once
@pytest.mark.skipif(not shutil.which("chromium"), reason="There is no chromium on the PATH.")
def test_the_page_in_a_browser(report, tmp_path):
    # The page forbids scripts, so another page holds it in a narrow and a wide frame to measure it.
    frames = [
        f'<iframe width="{width}" srcdoc="{escape(report)}"></iframe>' for width in (340, 1200)
    ]
    (outer := tmp_path / "outer.html").write_text("".join([*frames, _MEASURE]), encoding="utf-8")
    flags = ["--headless", "--no-first-run", f"--user-data-dir={tmp_path / 'profile'}"]
    unwanted = "gpu", "quic", "background-networking", "component-update", "sync"
    flags += [*(f"--disable-{name}" for name in unwanted), "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags, "--dump-dom", outer.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert (
        json.loads(Page(dom).text) == [{"overflow": 0, "loaded": 7, "hidden": ["Each chain's"]}] * 2
    )


def test_notebook_displays_keep_names_as_text(post):
    for shown in (post.model, post, post.model.estimate(), post.impacts()):
        page = Page(shown._repr_html_())
        assert ("table" in page.tags, {"script", "img"} & page.tags) == (True, set())


@pytest.mark.once
@pytest.mark.filterwarnings("ignore::bayesar.BayesarWarning")
@pytest.mark.parametrize("name", ["sem", "t", "sarg", "sarme", "quantile"])
def test_every_variant_has_a_page_that_warns_of_too_few_draws(name, tmp_path):
    bs.load(ROOT / f"tests/saved/{name}_1.nc").report(tmp_path / "fit.html")
    text = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert re.search(r'Findings</h2>\s<p class="caution">Do not rely', text)
    assert text.count("<img") >= 5
