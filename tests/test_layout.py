import re

from tests.cases import ROOT

FOLDERS = [
    "linalg",
    "inputs",
    "estimators",
    "bayes",
    "analysis",
    "report",
    "api",
    "simulate",
    "datasets",
    "cli",
]


def test_a_folder_imports_only_from_those_above_it():
    upward = [
        (path.name, folder)
        for k, own in enumerate(FOLDERS)
        for path in (ROOT / "bayesar" / own).glob("*.py")
        for folder in re.findall(r"from bayesar\.(\w+)", path.read_text(encoding="utf-8"))
        if folder not in ["errors", *FOLDERS[: k + 1]]
    ]
    assert upward == []
