import re
from html.parser import HTMLParser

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
    assert [line.get_xdata()[0] for line in ax.lines] == [
        post.model.estimate(k).params.rho for k in ("qmle", "qsm")
    ]
    x, y = post.plot("prior", labels="rho").axes[0].lines[0].get_data()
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


def test_a_studys_plot():
    study = model_of("columbus").prior_study({"default": None, "tight": {"rho": "Normal(0, 0.1)"}})
    assert "rho" in [ax.get_title() for ax in study.plot().axes]
    dots = study.plot("total[INC]").axes[0].lines[-1].get_xdata()
    assert dots == pytest.approx(study.table.query("parameter == 'total[INC]'")["mean"].values)


def test_bad_plots(post):
    for call, words in [
        (lambda: post.plot("traces"), "Did you mean 'trace'"),
        (lambda: post.plot(labels="roh"), "Did you mean 'rho'"),
        (lambda: post.plot(ax=Figure().subplots(), labels=["rho", "sigma"]), "has 2 panels"),
        (lambda: post.plot(ax=Figure()), "Matplotlib axes"),
        (lambda: bs.load(ROOT / "tests/saved/sar_1.nc").plot("map"), "needs geometry"),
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


def test_the_page_is_self_contained_and_keeps_names_as_text(post, tmp_path):
    post.report(tmp_path / "fit.html")
    page = Page((tmp_path / "fit.html").read_text(encoding="utf-8"))
    assert [source[:22] for source in page.sources] == ["data:image/png;base64,"] * 7
    assert "script" not in page.tags
    for words in (f"beta[{HOSTILE}]", "<img src=0>", "no sign of trouble", "Normal(0.2, 0.5)"):
        assert words in page.text
    assert f"{post.impacts()['mean']['x', 'total']:#.4g}" in page.text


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
    assert re.search(r'class="caution">Do not rely', text)
    assert text.count("<img") >= 5
