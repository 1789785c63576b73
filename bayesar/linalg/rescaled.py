"""The network D W D^-1 for a positive diagonal D. It has the eigenvalues and the links of W."""

from functools import cached_property

from scipy import sparse

from bayesar.linalg import Array
from bayesar.linalg.fill import FactorCost
from bayesar.linalg.network import Network
from bayesar.linalg.spectrum import row_of_each_link


class RescaledNetwork(Network):
    def __init__(self, original: Network, diagonal: Array) -> None:
        W = original.W.copy()
        W.data *= diagonal[row_of_each_link(W)] / diagonal[W.indices]
        super().__init__(W)
        self._original, self._diagonal = original, diagonal

    @cached_property
    def similar(self) -> tuple[sparse.csr_array, Array] | None:
        found = self._original.similar
        return found and (found[0], found[1] / self._diagonal)

    @cached_property
    def radius(self) -> float:
        return self._original.radius

    @cached_property
    def cost(self) -> FactorCost:
        return self._original.cost
