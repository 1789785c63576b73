"""The distribution of y = rho W y + mu + u, u = lam M u + e, for any distribution of the errors e.

The change of variables from e to y gives its log-density:

    log p(y) = log|I - rho W| + log|I - lam M| + log p(e),    e = (I - lam M)(y - rho W y - mu).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from scipy import sparse

from bayesar.backend.custom import custom_distribution
from bayesar.backend.logdet import LogDet
from bayesar.errors import InputError, warn
from bayesar.linalg import Array
from bayesar.linalg.solve import Resolvent
from bayesar.linalg.spectrum import row_of_each_link


@dataclass(frozen=True)
class Errors:
    """The errors of an outcome y, as a function of symbolic parameters."""

    y: Any
    #: The mean mu; or if X is known, the coefficients.
    mean: Any
    X: Array | None
    rho: Any
    lam: Any
    W: sparse.csr_array | None
    M: sparse.csr_array | None

    @property
    def columns(self) -> Array | None:
        """[X, Wy, y], if those are all known numbers. The errors are a combination of them."""
        if self.X is None or not (isinstance(self.y, Constant) and self.y.ndim == 1):
            return None
        y = self.y.data
        return np.column_stack([self.X, 0 * y if self.W is None else self.W @ y, y])

    def combine(self, plain: Array, lagged: Array | None = None) -> Any:
        """Return the errors from rows that stand for `columns`, and for M times them."""

        def residual(rows: Array) -> Any:
            return rows[:, -1] - self.rho[..., None] * rows[:, -2] - self.mean @ rows[:, :-2].T

        if self.M is None or lagged is None:
            return residual(plain)
        return residual(plain) - self.lam[..., None] * residual(lagged)

    @property
    def by_unit(self) -> Any:
        if (columns := self.columns) is not None:
            return self.combine(columns, None if self.M is None else self.M @ columns)
        u = self.y - (self.mean if self.X is None else self.mean @ self.X.T)
        if self.W is not None:
            u -= self.rho[..., None] * spatial_lag(self.W, self.y)
        return u if self.M is None else u - self.lam[..., None] * spatial_lag(self.M, u)


def spatial_lag(W: sparse.csr_array, y: Any) -> Any:
    """Return W y along the last axis. It uses indexing, which every PyTensor backend has."""
    zeros = pt.zeros_like(y, dtype="float64")
    return zeros[..., row_of_each_link(W)].inc(W.data * y[..., W.indices])


@dataclass(frozen=True)
class SpatialRegression:
    """The part of an outcome's distribution that does not depend on the errors' distribution."""

    class_name: str
    lag: LogDet | None
    error: LogDet | None
    n: int
    #: As in `Errors`.
    mean: Any
    X: Array | None
    rho: Any
    lam: Any

    @staticmethod
    def of(
        class_name: str,
        mu: Any = 0.0,
        rho: Any = None,
        W: Any = None,
        lam: Any = None,
        M: Any = None,
        X: Any = None,
        beta: Any = None,
    ) -> "SpatialRegression":
        """Check the arguments that all the outcome distributions take."""
        if rho is None and lam is None:
            raise InputError(f"{class_name} needs rho=, lam= or both.")
        if M is not None and lam is None:
            raise InputError("M= is the disturbances' weights, so it needs lam=.")

        def logdet(weights: Any) -> LogDet:
            return weights if isinstance(weights, LogDet) else LogDet(weights)

        lag = None if rho is None else logdet(W)
        error = None if lam is None else logdet(M) if M is not None else lag or logdet(W)
        sizes = sorted({part.network.n for part in (lag, error) if part})
        if len(sizes) > 1:
            raise InputError(f"W and M must be for the same units, but their sizes are {sizes}.")
        spatial = (as_tensor(0.0 if value is None else value) for value in (rho, lam))
        mean = _mean(as_tensor(mu), X, beta, sizes[0])
        return SpatialRegression(class_name, lag, error, sizes[0], *mean, *spatial)

    def one_or_by_unit(self, name: str, value: Any, keywords: Mapping[str, Any]) -> tuple[Any, int]:
        """Check a parameter that is a single number, or one for each unit.

        Return it with its number of dimensions for one draw. It may also vary over a batch of
        draws, if something else shows that there is such a batch.
        """
        shape = shape_of(tensor := as_tensor(value))
        if shape[-1:] == (self.n,):
            return tensor, 1
        if shape == (1,):
            return tensor[0], 0
        if not _fits_in(shape, self._batch(keywords)):
            raise InputError(
                f"{name} has the shape {shape}, but it must be one number, or {self.n:,} of them: "
                "one for each unit of the weights."
            )
        return tensor, 0

    def _batch(self, keywords: Mapping[str, Any]) -> tuple:
        """Return the shape of the batch of outcomes, as far as the arguments show it."""
        if (observed := keywords.get("observed")) is not None:
            return shape_of(observed)[:-1]
        if (size := keywords.get("size")) is not None:
            return tuple(np.atleast_1d(size))
        if (shape := keywords.get("shape")) is not None:
            return tuple(np.atleast_1d(shape))[:-1]
        if isinstance(dims := keywords.get("dims"), tuple | list):
            return (None,) * (len(dims) - 1)
        return max(shape_of(self.mean)[:-1], shape_of(self.rho), shape_of(self.lam), key=len)

    def distribution(
        self,
        name: str | None,
        parameters: list[tuple[Any, int]],
        logp: Callable[..., Any],
        draw: Callable[..., Array],
        **keywords: Any,
    ) -> Any:
        """Return the outcome's random variable, given the distribution of its errors.

        `logp` takes an `Errors` and the errors' `parameters`, and `draw` takes a NumPy generator
        and those parameters.
        """
        if (observed := keywords.get("observed")) is not None:
            _require_length("observed", shape_of(observed), self.n)
            if not _fits_in(shape_of(self.mean)[:-1], self._batch(keywords)):
                raise InputError(
                    f"The mean has the shape {shape_of(self.mean)}, but observed has "
                    f"{shape_of(observed)}. If mu or beta is a column, make it a vector."
                )
            _warn_of_another_order(observed, self.lag or self.error)
        for label, value in (("rho", self.rho), ("lam", self.lam)):
            shape = shape_of(value)
            if shape[-1:] == (self.n,) or not _fits_in(shape, self._batch(keywords)):
                raise InputError(f"{label} must be a single number, but has the shape {shape}.")
        W, M = (part and part.network.W for part in (self.lag, self.error))

        def outcome_logp(y: Any, mean: Any, rho: Any, lam: Any, *own: Any) -> Any:
            jacobian = sum(f(value) for f, value in ((self.lag, rho), (self.error, lam)) if f)
            return jacobian + logp(Errors(y, mean, self.X, rho, lam, W, M), *own)

        def outcome_draw(rng: Any, mean: Array, rho: float, lam: float, *own: Array) -> Array:
            return self.outcome(mean, rho, lam, draw(rng, *own))

        def support_point(mean: Any, *_: Any) -> Any:
            if isinstance(observed, np.ndarray) and np.isnan(observed).any():
                return np.full(self.n, np.nanmean(observed))  # PyMC's imputation starts there.
            return mean if self.X is None else mean @ self.X.T

        return custom_distribution(
            name,
            self.class_name,
            [(self.mean, 1), (self.rho, 0), (self.lam, 0), *parameters],
            (self.n,),
            logp=outcome_logp,
            draw=outcome_draw,
            support_point=support_point,
            **keywords,
        )

    def outcome(self, mean: Array, rho: float, lam: float, errors: Array) -> Array:
        """Return the outcome that has these errors."""
        mu = mean if self.X is None else self.X @ mean
        return self._solve(self.lag, rho, mu + self._solve(self.error, lam, errors))

    def _solve(self, logdet: LogDet | None, value: float, v: Array) -> Array:
        if logdet is None:
            return v
        if not logdet.engine.domain.contains(value):
            raise InputError(
                f"{self.class_name} cannot be drawn at {value:.4g}, outside the "
                f"{logdet.engine.interval} interval {logdet.bounds}. Keep the prior inside it, as "
                "pm.Truncated does."
            )
        return Resolvent(logdet.network, float(value)).solve(v)


def _mean(mu: Any, X: Any, beta: Any, n: int) -> tuple[Any, Array | None]:
    """Return the coefficients and X, if the mean has that form; otherwise the mean and None."""
    if shape_of(mu)[-1:] != (1,):
        _require_length("mu", shape_of(mu), n)
    if (X is None) != (beta is None):
        raise InputError("X= and beta= go together: they add X @ beta to the mean.")
    if X is not None:
        X, beta = as_tensor(X), as_tensor(beta)
        rows, columns = shape_of(X) if X.ndim == 2 else (0, 0)
        if rows not in (None, n) or not _fits_in(shape_of(beta)[-1:] or (0,), (columns,), False):
            raise InputError(
                f"X must have a row for each of the {n:,} units and a column for each beta, but "
                f"their shapes are {shape_of(X)} and {shape_of(beta)}."
            )
    if isinstance(X, Constant) and not np.isfinite(X.data).all():
        raise InputError("X has values that are missing or infinite. Fill them in.")
    if isinstance(X, Constant) and isinstance(mu, Constant) and not mu.data.any():
        return beta, X.data
    return mu + (np.zeros(n) if X is None else beta @ X.T), None


def _warn_of_another_order(observed: Any, logdet: LogDet | None) -> None:
    ids = logdet.ids if logdet else None
    if ids is None or not isinstance(observed, pd.Series) or observed.index.equals(ids):
        return
    if ids.isin(observed.index).all():
        warn(
            "observed has the ids of W in another order, but a distribution matches them by "
            "position. Put the data in the order of W, or pass observed.to_numpy() if it is so."
        )


def as_tensor(value: Any) -> Any:
    return pt.as_tensor(value if isinstance(value, Variable) else np.asarray(value, dtype=float))


def shape_of(value: Any) -> tuple:
    """Return the shape of an array or a tensor, with None for a length that cannot be found."""
    if not isinstance(value, Variable):
        return np.shape(value)
    if None not in value.type.shape:
        return value.type.shape
    try:  # A variable that was declared with dims= has a shape that is known only on evaluation.
        return tuple(
            value.shape.eval(mode=Mode("py", "fast_compile").including("ShapeOpt")).tolist()
        )
    except Exception:
        return value.type.shape


def _fits_in(shape: tuple, batch: tuple, broadcast: bool = True) -> bool:
    pairs = zip(shape[::-1], batch[::-1], strict=False)
    alike = all(a == b or None in (a, b) or (broadcast and a == 1) for a, b in pairs)
    return len(shape) <= len(batch) and alike


def _require_length(name: str, shape: tuple, n: int) -> None:
    if shape and shape[-1] not in (None, n):
        raise InputError(f"{name} has {shape[-1]:,} values, but the weights are for {n:,} units.")


class Outcome:
    """The base of the outcome distributions. Like PyMC's own, they return a random variable."""

    @classmethod
    def dist(cls, *arguments: Any, **keywords: Any) -> Any:
        """Make the same distribution outside a model, for `pm.logp` and `pm.draw`.

        Parameters
        ----------
        *arguments, **keywords
            The class's own arguments, without `name`.
        Returns
        -------
        TensorVariable
            The random variable, which is a vector with a value for each unit.
        """
        return cls(None, *arguments, **keywords)  # type: ignore[call-arg]
