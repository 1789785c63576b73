"""The names that tables and figures give to parameters and terms, and the user's own for them."""

import re
import textwrap
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from bayesar.errors import InputError, unknown
from bayesar.report.panels import plain

_TIMES = " \N{MULTIPLICATION SIGN} "
_GREEK = (
    "alpha",
    "delta",
    "eta",
    "kappa",
    "nu",
    "phi",
    "pi",
    "psi",
    "rho",
    "sigma",
    "tau",
    "theta",
)
_SYMBOLS = {name: unicodedata.lookup(f"GREEK SMALL LETTER {name}") for name in _GREEK}
_SYMBOLS["lam"] = "\N{GREEK SMALL LETTER LAMDA}"
_SYMBOLS["sigma2"] = _SYMBOLS["sigma"] + "\N{SUPERSCRIPT TWO}"
_SYMBOLS |= {f"{name}_unit": f"{_SYMBOLS[name]} of unit effects" for name in ("sigma", "sigma2")}
_SYMBOLS |= {"corr": "Correlation", "tau_corr": "Correlation", "error_sd": "Error SD"}
_SYMBOLS["spillover"] = _SYMBOLS["kappa"]

_IMPACT = re.compile(r"(long-run )?(direct|indirect|total)")
#: A level of a factor, like `C(CHAS)[T.1]`: the factor, the column within any C(), and the level.
_LEVEL = re.compile(r"(C\((\w+)\)|\w+)\[(?:T\.)?([^\[\]]*)\]")
#: The same with options within C(), or with a column whose name is not one word.
_CONTRAST = re.compile(r"(C\(`?([^,`]+)`?(?:,.*)?\)|.+)\[T\.([^\[\]]*)\]")
_COLON_BETWEEN_FACTORS = re.compile(r":(?![^\[(]*[\])])")
_WHOLE_FLOAT = re.compile(r"(?<=\d)\.0$")
_CALL = re.compile(r"(?:np\.)?(\w+)\((\w+)\)")
_POWER = re.compile(r"I\((\w+) ?\*\* ?([23])\)")
_TITLE_WIDTH = 26


def symbol(name: str) -> str:
    return _SYMBOLS.get(name, name)


def _parts(label: str) -> tuple[str, str]:
    """Split a label like `beta[INC]` into its kind and its term."""
    kind, _, term = label.removesuffix("]").partition("[")
    return kind, term


def zero_matters(label: str) -> bool:
    """Whether a value of zero would mean no effect. It would not for an intercept or a scale."""
    kind, term = _parts(label)
    is_scale = kind.startswith("sigma") or kind in ("nu", "tau", "error_sd") or label == "theta[0]"
    return not (is_scale or term.endswith("Intercept"))


@dataclass(frozen=True)
class Names:
    """Each method returns a name, or None for what the user asked to leave out."""

    given: Mapping[str, str | None]
    #: Keys that name a table's statistics, like "n", and so not a term.
    reserved: Collection[str] = ()
    #: The keys that could have been given. Each method adds those that it looks up.
    known: set[str] = field(default_factory=set)

    @staticmethod
    def checked(rename: Any, labels: Iterable[str], terms: Iterable[str] = ()) -> "Names":
        """Read the argument `rename` of a figure whose fit has these labels and further terms."""
        if not isinstance(rename, Mapping | None):
            raise InputError("rename must be a dict of new names, like {'INC': 'Income'}.")
        names = Names(dict(rename or {}))
        for label in labels:
            names.label(label)
        for term in terms:
            names.term(term)
        names.require_known()
        return names

    def require_known(self) -> None:
        for name in self.given.keys() - self.known - set(self.reserved):
            raise unknown("label to rename", name, sorted({*self.known, *self.reserved}))

    def _new(self, default: str | None, *keys: str | None) -> str | None:
        """Return the user's name for the first of the keys that has one, or else the default."""
        self.known.update(present := [key for key in keys if key])
        name = next((self.given[key] for key in present if key in self.given), default)
        return None if name is None else str(name)

    # In a table, a label stays as it is unless the user renames it.

    def row(self, key: Any) -> str | None:
        """Name a table's row, whose key is a label, or a term and an effect."""
        if isinstance(key, tuple):
            term = self.given.get(f"beta[{key[0]}]", self._row_term(key[0]))
            effect = self._new(key[1], key[1])
            return None if None in (term, effect) else f"{term}, {effect}"
        kind, term = _parts(key)
        if (name := term and self._row_term(term)) == term:
            return self._new(key, key)
        forms = {"beta": f"{name}", "gamma": f"W{_TIMES}{name}"}
        return self._new(None if name is None else forms.get(kind, f"{kind}[{name}]"), key)

    def _row_term(self, term: str) -> str | None:
        """A factor's name serves for its levels."""
        name: str | None = term
        if level := _LEVEL.fullmatch(term):
            keys = [key for key in level.groups()[:2] if key not in self.reserved]
            if (factor := self._new(term, *keys)) != term:
                name = None if factor is None else f"{factor}: {level[3]}"
        return term if term in self.reserved else self._new(name, term)

    # In a figure, a label is put into words and symbols.

    def label(self, label: str) -> str | None:
        """Name a parameter like `gamma[INC]`, or an impact like `total[INC]`."""
        kind, term = _parts(label)
        name: str | None
        if not term:
            name = symbol(kind)
        elif kind == "theta" and term.isdecimal():
            name = symbol(kind) + "".join(chr(ord("\N{SUBSCRIPT ZERO}") + int(d)) for d in term)
        elif _IMPACT.fullmatch(kind):
            of, effect = self.covariate(term), self._new(f"{kind} impact", kind)
            name = None if None in (of, effect) else f"{of}, {effect}"
        elif kind in ("beta", "gamma"):
            name = self.term(term)
            name = f"W{_TIMES}{name}" if name and kind == "gamma" else name
        else:
            name = self.term(term, ", " if kind in ("alpha", "pi", "tau_corr") else _TIMES)
            name = name and f"{symbol(kind)} ({name})"
        return self._new(name, label)

    def kept(self, labels: Iterable[str]) -> list[str]:
        """Return the labels that the user has not left out."""
        if not (kept := [label for label in labels if self.label(label) is not None]):
            raise InputError("There is nothing to show: rename= leaves out every label. Keep one.")
        return kept

    def covariate(self, term: str) -> str | None:
        """Name a column of X as its coefficient is named."""
        return self.label(f"beta[{term}]")

    def term(self, term: str, between: str = _TIMES) -> str | None:
        """Name a term of a formula, like `np.log(pop):C(urban)[T.yes]`."""
        factors = [self._factor(factor) for factor in _COLON_BETWEEN_FACTORS.split(term)]
        return self._new(None if None in factors else between.join(map(str, factors)), term)

    def _factor(self, text: str) -> str | None:
        name: str | None = text
        if found := _LEVEL.fullmatch(text) or _CONTRAST.fullmatch(text):
            name = self._new(found[2] or found[1], found[1], found[2])
            name = name and f"{name} = {_WHOLE_FLOAT.sub('', found[3])}"
        elif found := _CALL.fullmatch(text):
            name = self._new(found[2], found[2])
            name = name and f"{found[1]}({name})"
        elif found := _POWER.fullmatch(text):
            name = self._new(found[1], found[1])
            name = (
                name and name + {"2": "\N{SUPERSCRIPT TWO}", "3": "\N{SUPERSCRIPT THREE}"}[found[2]]
            )
        return self._new(name, text)

    def drawn(self, text: Any, width: int = _TITLE_WIDTH) -> str:
        """Wrap text for Matplotlib. Only in the user's own names do dollars mark mathematics."""
        escaped = result = plain(text)
        for name in self.given.values():
            if isinstance(name, str) and name.count("$") % 2 == 0:
                result = result.replace(plain(name), name)
        if result != escaped:
            return result
        return textwrap.fill(result, width, break_long_words=False, break_on_hyphens=False)

    def title(self, label: str) -> str:
        return self.drawn(self.label(label))
