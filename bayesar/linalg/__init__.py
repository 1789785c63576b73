"""Factorisations, log-determinants and traces: NumPy and SciPy, no statistics."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

#: No n x n array is formed above this many units, unless `logdet="eigen"` asks for one.
DENSE_LIMIT = 1_500

#: Up to this many units, the traces in standard errors are exact and not estimated.
EXACT_UP_TO = 600
