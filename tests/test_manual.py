"""The manual's examples print what it shows, its links lead somewhere, and the demo runs."""

import re

import pytest

import bayesar as bs
from bayesar.cli import main
from docs.tools.examples import PAGES, ROOT, differences, pages_with_examples, rewrite, run

SUMMARY = """\
      mean    sd  lower  upper  ess_bulk  r_hat
rho   0.40  0.13   0.13   0.66      5300  1.001

By nuts: 4 chains of 1,000 draws.
"""


def as_case(page):
    on_every_python = page.name in ("README.md", "tutorial.md")
    return pytest.param(page, id=page.name, marks=[] if on_every_python else [pytest.mark.once])


@pytest.mark.parametrize("page", [as_case(page) for page in pages_with_examples()])
def test_examples_print_what_the_page_shows(page):
    faults = [
        f"{page.name}:{example.line}\n{difference}"
        for example in run(page)
        if example.shown is not None
        for difference in differences(example.shown, example.printed, example.is_sampled)
    ]
    assert not faults, "\n".join([*faults, "If the change is right, run 'make examples'."])


def test_monte_carlo_error_is_allowed_only_in_sampled_numbers():
    other_run = SUMMARY.replace("0.40", "0.42").replace("0.66", "0.69").replace("5300", "4400")
    assert not differences(SUMMARY, other_run, is_sampled=True)
    assert differences(SUMMARY, other_run, is_sampled=False)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.40", "0.44"),
        ("0.40", "-0.40"),
        ("0.40", "NaN"),
        ("0.40  0.13", "0.40  0.18"),
        ("0.66", "0.76"),
        ("5300", "900"),
        ("1.001", "1.020"),
        ("rho", "lam"),
        ("nuts", "direct"),
        ("4 chains", "3 chains"),
        ("draws.\n", "draws.\nBayesarWarning: Look out.\n"),
    ],
)
def test_a_real_change_in_sampled_output_is_found(old, new):
    assert differences(SUMMARY, SUMMARY.replace(old, new), is_sampled=True)


def test_rewriting_a_page_stores_its_output_and_its_picture(tmp_path):
    (tmp_path / "images").mkdir()
    page = tmp_path / "page.md"
    code = "from matplotlib.figure import Figure\nFigure().subplots()\nprint(6 * 7)"
    text = f"```python\n{code}\n```\n\n```text\n41\n```\n\n![Empty axes](images/axes.png)\n"
    page.write_text(text)
    assert [bool(differences(k.shown, k.printed, k.is_sampled)) for k in run(page)] == [True]
    rewrite(page)
    assert page.read_text() == text.replace("41", "42")
    assert (tmp_path / "images/axes.png").read_bytes().startswith(b"\x89PNG")


def test_links_lead_to_files():
    """The site's build checks anchors too, but not the paths as a git host follows them."""
    broken = [
        f"{page.name}: {link}"
        for page in [*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"]
        for link in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
        if "://" not in link and not (page.parent / link).exists()
    ]
    assert broken == []


def test_the_reference_has_every_public_name():
    pages = [page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/api/*.md")]
    assert set(re.findall(r"^::: bayesar\.(\w+)$", "".join(pages), re.M)) == set(bs.__all__)


def test_the_citation_and_the_changelog_name_this_version():
    assert f"\nversion: {bs.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {bs.__version__}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path / "demo.png")]) == 0
    assert re.search(r"qmle +0\.4039 +46\.85", capsys.readouterr().out)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert main(["demo", "--out", str(tmp_path / "absent/demo.png")]) == 2
