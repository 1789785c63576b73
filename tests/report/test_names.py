# ruff: noqa: RUF001
import pytest

from bayesar.report.names import Names


@pytest.mark.parametrize(
    ("label", "usual", "renamed"),
    [
        ("lam", "λ", "λ"),
        ("sigma2", "σ²", "σ²"),
        ("theta[12]", "θ₁₂", "θ₁₂"),
        ("beta[x]", "x", "Income"),
        ("gamma[x]", "W × x", "W × Income"),
        ("beta[CHAS[T.1]]", "CHAS = 1", "River = 1"),
        ("beta[C(CHAS)[T.1.0]]", "CHAS = 1", "River = 1"),
        ("beta[C(CHAS, contr.treatment(base=1))[T.0]]", "CHAS = 0", "River = 0"),
        ("beta[np.log(x):CHAS[T.a:b]]", "log(x) × CHAS = a:b", "log(Income) × River = a:b"),
        ("beta[I(x ** 2)]", "x²", "Income²"),
        ("beta[bs(x, df=4)[1]]", "bs(x, df=4)[1]", "bs(x, df=4)[1]"),
        ("delta[x]", "δ (x)", "δ (Income)"),
        ("alpha[x:z]", "α (x, z)", None),
        ("long-run total[x]", "x, long-run total impact", "Income, long-run total impact"),
    ],
)
def test_a_label_in_words(label, usual, renamed):
    assert Names({}).label(label) == usual
    assert Names({"x": "Income", "CHAS": "River", "z": None}).label(label) == renamed
