"""The largest inputs that are taken. Larger ones are refused before any work is done."""

from bayesar.errors import InputError

_LIMITS = {
    "units": (50_000_000, "Check that number, or fit a Stream a batch at a time."),
    "links": (1_000_000_000, "Keep each unit's nearest neighbours only."),
    "columns": (2_000, "Use fewer terms, or merge a factor's levels. A number needs no C()."),
}


def require_within(kind: str, count: int, subject: str) -> None:
    most, way_out = _LIMITS[kind]
    if count > most:
        raise InputError(f"{subject} {count:,} {kind}, and the limit is {most:,}. {way_out}")
