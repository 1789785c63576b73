"""The interval within which a spatial parameter may lie.

In the *stable* interval, the powers of rho W tend to zero. The *invertible* interval contains it,
and reaches the nearest values on either side of zero at which I - rho W is singular.
"""

from dataclasses import dataclass
from typing import Any

from bayesar.errors import unknown
from bayesar.linalg import DENSE_LIMIT
from bayesar.linalg.network import Network
from bayesar.linalg.spectrum import real_extremes

INTERVALS = ("stable", "invertible")

#: On a side where I - rho W is never singular, the interval ends at this many stable bounds.
_FURTHEST = 100.0


def check_interval(name: object) -> None:
    if not isinstance(name, str) or name not in INTERVALS:
        raise unknown("interval", name, INTERVALS)


@dataclass(frozen=True)
class Domain:
    """An open interval. Its *unit* coordinate, (rho - centre) * scale, runs from -1 to 1."""

    name: str
    centre: float
    scale: float

    @staticmethod
    def of(network: Network, name: str = "stable") -> "Domain":
        if name == "stable":
            return Domain(name, 0.0, network.radius)
        if "real extremes" not in network.memo:
            symmetric = network.spectral_form if network.similar else None
            network.memo["real extremes"] = real_extremes(network.W, symmetric)
        radius, (least, most) = network.radius, network.memo["real extremes"]
        below, above = (
            1 / min(size, radius) if size > 1e-8 * radius else _FURTHEST / radius
            for size in (-least, most)
        )
        return Domain(name, (above - below) / 2, 2 / (above + below))

    def to_unit(self, rho: Any) -> Any:
        return (rho - self.centre) * self.scale

    def from_unit(self, u: Any) -> Any:
        return self.centre + u / self.scale

    def contains(self, rho: Any) -> Any:
        return abs(self.to_unit(rho)) < 1

    def room(self, rho: Any) -> Any:
        """Return the distance to the nearer end."""
        return (1 - abs(self.to_unit(rho))) / self.scale

    def inner(self, share: float) -> tuple[float, float]:
        """Return the ends of this middle share of the interval."""
        return self.from_unit(-share), self.from_unit(share)

    @property
    def bounds(self) -> tuple[float, float]:
        return self.inner(1.0)

    def nearer_end(self, rho: float) -> float:
        return self.bounds[bool(rho > self.centre)]


def advice_at_edge(network: Network, domain: Domain, rho: float) -> str:
    """Say what to do about an estimate or a posterior at the end of its interval nearer to rho."""
    unsuited = "The model or the weights may not suit these data."
    if domain.name == "invertible":
        return unsuited
    if network.n > DENSE_LIMIT:  # The other interval's ends would take long to find.
        return f"With interval='invertible' it may be able to go further. {unsuited}"
    end = Domain.of(network, "invertible").bounds[bool(rho > 0)]
    if abs(end) * network.radius < 1.01:
        return f"{unsuited} Even interval='invertible' ends there."
    return f"With interval='invertible' it may go as far as {end:.4g}. {unsuited}"
