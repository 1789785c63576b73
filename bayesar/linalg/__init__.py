"""Factorisations, log-determinants and traces: NumPy and SciPy, no statistics."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

#: No n x n array is formed above this many units, unless W is itself dense or `logdet="eigen"`.
DENSE_LIMIT = 1_500

#: Up to this many units, the traces in standard errors are exact and not estimated.
EXACT_UP_TO = 600
