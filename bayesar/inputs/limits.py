"""The largest inputs that are taken. Larger ones are refused before any work is done."""

import psutil

from bayesar.errors import InputError

_LIMITS = {
    "units": (50_000_000, "Check that number, or fit a Stream a batch at a time."),
    "links": (1_000_000_000, "Keep each unit's nearest neighbours only."),
    "columns": (2_000, "Use fewer terms, or merge a factor's levels. A number needs no C()."),
}
#: The memory that a link takes while weights are built, checked and standardised.
_BYTES_PER_LINK = 80


def require_within(kind: str, count: int, subject: str) -> None:
    most, way_out = _LIMITS[kind]
    if count > most:
        raise InputError(f"{subject} {count:,} {kind}, and the limit is {most:,}. {way_out}")


def require_room_for_links(count: int, subject: str) -> None:
    """Refuse to build more links than the limit allows, or than the free memory would hold."""
    require_within("links", count, subject)
    needed, free = count * _BYTES_PER_LINK, psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"{subject} {count:,} links, which need about {needed / 1e9:.1f} GB of memory, and "
            f"{free / 1e9:.1f} GB is free. Give each unit fewer neighbours."
        )
