"""`LogDet`: log|I - rho W| for people who write their own model."""

from functools import cached_property
from typing import Any

import numpy as np

from bayesar.errors import InputError, warn
from bayesar.inputs.weights.reading import matrix_as_given, read_weights
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.curve import LogDetCurve
from bayesar.linalg.logdet import LogDetEngine, WeightedPoints
from bayesar.linalg.network import Network
from bayesar.linalg.parallel import one_blas_thread


class LogDet:
    """The log-determinant log|I - rho W| as a function of rho, for a PyMC model of your own.

    It is the Jacobian term in the likelihood of a spatial model. Call the object on a symbolic rho,
    or use `evaluate` on numbers. Outside `bounds`, both give -inf.

    Parameters
    ----------
    W : weights
        A matrix, a graph or a file, as a model takes it. It is used as given, and is not
        standardised.
    method : str
        "eigen" uses the eigenvalues, "cholesky" and "lu" use sparse factorisations, and "trace" is
        an approximate series for very large networks. "auto" chooses by cost.
    interval : str
        "stable", or "invertible" to let rho go as far as I - rho W has an inverse.

    Examples
    --------
    >>> import bayesar as bs
    >>> data, W = bs.datasets.columbus()
    >>> logdet = bs.LogDet(W)
    >>> print(logdet.evaluate(0.5).round(3))
    -1.643
    """

    def __init__(self, W: Any, method: str = "auto", interval: str = "stable") -> None:
        weights = read_weights(W)
        self.network, self.ids = Network.of(matrix_as_given(weights)), weights.ids
        self.engine = LogDetEngine(self.network, method, interval)

    @classmethod
    def from_curve(cls, engine: LogDetEngine, curve: LogDetCurve) -> "LogDet":
        """Wrap a log-determinant that a model has computed already."""
        logdet = object.__new__(cls)
        vars(logdet).update(network=engine.network, ids=None, engine=engine, curve=curve)
        return logdet

    @property
    def bounds(self) -> tuple[float, float]:
        """The interval of rho. The stable one is (-1/r, 1/r), with r the spectral radius of W."""
        return self.engine.domain.bounds

    @property
    def method(self) -> str:
        """The method behind the symbolic function, with "auto" resolved."""
        return self.engine.exact_method if self.engine.whole_plan().panels else "trace"

    @cached_property
    def curve(self) -> LogDetCurve:
        """The interpolant behind the symbolic function. It is internal, and may change."""
        if self.method == "trace" and self.engine.method == "auto":
            warn(
                "W is too costly to factorise across its whole interval, so the log-determinant "
                "is a trace series. After sampling, check `logdet.accuracy(rho_draws)`. Pass "
                "LogDet(W, method='trace') to accept this, or 'cholesky' or 'lu' to wait."
            )
        with one_blas_thread():
            return self.engine.curve(self.engine.whole_plan())

    def __call__(self, rho: Any) -> Any:
        """Build the log-determinant of a symbolic rho, to add to a model by `pm.Potential`.

        Parameters
        ----------
        rho : tensor
            The spatial parameter, such as a PyMC random variable.

        Returns
        -------
        TensorVariable
            The log-determinant, which has first and second derivatives.
        """
        from bayesar.backend.op import logdet

        centre = self.curve.domain.centre
        return logdet(self.curve.table, rho - centre if centre else rho)

    def evaluate(self, rho: Any) -> Any:
        """Compute the log-determinant at numerical values of rho.

        Parameters
        ----------
        rho : float or array
            The values of the spatial parameter.

        Returns
        -------
        float or numpy.ndarray
            The log-determinants, in the shape of `rho`.
        """
        with one_blas_thread():
            values, errors = self.engine.at(_numbers(rho))
        if self.engine.method == "auto" and np.any(errors > 0.01):
            warn(
                f"W is too costly to factorise, so this is a trace series, off by up to "
                f"{errors.max():.2g}. Pass method='trace' to accept this; see `error(rho)`."
            )
        return values[()]

    def error(self, rho: Any) -> Any:
        """Bound the absolute error of `evaluate`.

        Parameters
        ----------
        rho : float or array
            The values of the spatial parameter.

        Returns
        -------
        float or numpy.ndarray
            The bounds, in the shape of `rho`. For the trace series, each holds with a probability
            of 99%.
        """
        with one_blas_thread():
            return self.engine.at(_numbers(rho))[1][()]

    def accuracy(self, draws: Any) -> Accuracy:
        """Say how far the symbolic function's error can have moved a posterior.

        Parameters
        ----------
        draws : array
            The posterior's draws of rho.

        Returns
        -------
        Accuracy
            It has the `shift` in posterior standard deviations, its `tolerance`, and the `method`.
        """
        return Accuracy.of([self.curve], [WeightedPoints.of(_numbers(draws, least=1))])

    def __repr__(self) -> str:
        low, high = self.bounds
        return f"LogDet({self.network.n:,} units, {self.method}, {low:.4g} < rho < {high:.4g})"


def _numbers(rho: Any, least: int = 0) -> np.ndarray:
    values = np.asarray(rho)
    if values.dtype.kind not in "iuf" or values.size < least:
        raise InputError(
            f"rho must be a number or an array of them, not {rho!r}. For a symbolic rho, call the "
            "LogDet itself."
        )
    return values.astype(float)
