"""SGD for data that do not fit in memory."""

import json
import os
import zipfile
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from bayesar.analysis.atomic import replacing
from bayesar.errors import InputError, random_generator, unknown, warn
from bayesar.estimation.descent import Descent
from bayesar.estimation.equations import trace_shares
from bayesar.estimation.working import WorkingCoordinates
from bayesar.inputs.batches import Piece, read_batch, warn_if_row_sums_dominate
from bayesar.inputs.formula import as_frame
from bayesar.inputs.formula_trust import require_harmless
from bayesar.inputs.identification import require_full_rank
from bayesar.linalg.accuracy import Accuracy
from bayesar.linalg.network import Network
from bayesar.linalg.parallel import one_blas_thread
from bayesar.linalg.walks import Walks
from bayesar.results.estimate import EstimatedParameters
from bayesar.variants.gaussian.online import Batch, OnlineFit, columns_for
from bayesar.variants.gaussian.sgd import check_bootstrap_options, online_fit
from bayesar.variants.gaussian.two_stage import WEAK

_KINDS = {("sar", "sgd"): "sar", ("sem", "sgd"): "sem", ("sar", "2sls_sgd"): "2sls"}
_FORMAT, _VERSION = "bayesar stream", 1
_SETTINGS = ("formula", "model", "method", "replicates", "ids", "standardize")
_TOLERANCE = 0.25  # Standard errors.


class Stream:
    """A lag or an error model that is fitted a batch at a time, for data too large for memory.

    The models are those of `SAR` and `SEM`. Stochastic gradient descent (SGD) updates the estimate
    for each unit in one pass, and a bootstrap runs alongside it. There is no posterior. If the data
    fit in memory, those classes are quicker and more precise.

    Parameters
    ----------
    formula : str
        The outcome and the covariates, as in `Model`. Write a factor with its levels, as
        `C(g, levels=[...])`. Transforms that learn from the data, like `center(x)`, are refused.
    model : str
        "sar" for the lag model, or "sem" for the error model.
    method : str
        "sgd" solves the likelihood's equations. "2sls_sgd" is a running form of two-stage least
        squares, for the lag model only.
    replicates : int
        The number of bootstrap replicates, which is at least 10.
    seed : int or numpy.random.Generator, optional
        The seed of the random numbers. The same whole number gives the same result.
    ids, standardize
        They are as in `Model`, and apply to each batch.

    References
    ----------
    Luan, *Parameter estimation and inference of spatial autoregressive model by stochastic
    gradient descent*.

    Examples
    --------
    >>> import bayesar as bs
    >>> W = bs.simulate.lattice(20)
    >>> stream = bs.Stream("y ~ x1", seed=1)
    >>> for village in range(3):
    ...     batch, truth = bs.simulate.data(W, rho=0.4, seed=village)
    ...     stream = stream.partial_fit(batch, W)
    >>> stream.n
    1200
    >>> print(stream.estimate().params["rho"].round(1))
    0.4
    """

    def __init__(
        self,
        formula: str,
        model: str = "sar",
        method: str = "sgd",
        *,
        replicates: int = 200,
        seed: Any = 0,
        ids: str | None = None,
        standardize: bool | str = "auto",
    ) -> None:
        if (str(model), str(method)) not in _KINDS:
            raise unknown("model and method", f"{model}, {method}", map(", ".join, _KINDS))
        if standardize not in ("auto", True, False):
            raise InputError(f"standardize must be 'auto', True or False, not {standardize!r}.")
        self.formula, self.model, self.method = formula, model, method
        self.replicates, self.ids = check_bootstrap_options(replicates, "dependent"), ids
        self.standardize = standardize if isinstance(standardize, str) else bool(standardize)
        self._rng = np.random.default_rng(random_generator(seed).integers(2**63))
        self._online: OnlineFit | None = None
        #: Of the first batch: its "columns", its factors' "levels", and a "note" on its weights.
        self._first: dict[str, Any] = {}
        #: In the sum of G_ii so far: the probes' variance, and a bound on the rest of its error.
        self._errors = np.zeros(2)
        self._radius = 0.0
        #: False for a formula from a file. It is never saved, so saving makes no formula trusted.
        self._trusted = True

    @property
    def n(self) -> int:
        """The number of units that have been fitted so far."""
        return self._online.descent.count if self._online else 0

    def partial_fit(
        self, batch: Any, W: Any, halo: Any = None, *, trust_formula: bool = False
    ) -> "Stream":
        """Update the estimate with a batch of units.

        Fit each unit in exactly one batch. It may also appear in other batches as a neighbour. The
        first batch fixes the columns, and needs ten units for each parameter. If this method raises
        an error, the stream is left as it was.

        Parameters
        ----------
        batch : DataFrame
            The outcome and the covariates, with no missing values.
        W : weights or str
            The weights among the batch's rows, in a form that `Model` takes.
        halo : array of bool or str, optional
            True for the rows that are there only as neighbours, or the name of such a column. A
            batch that is cut from a larger network needs them: two rings of neighbours for
            "2sls_sgd", and more for "sgd", the larger rho is.
        trust_formula : bool
            A formula is code, so one from a saved file is run only if it does no more than compute
            on the columns. Pass True to run any other, once you have read it.

        Returns
        -------
        Stream
            This same stream.
        """
        if not (self._trusted or trust_formula is True):
            require_harmless(self.formula, as_frame(batch).columns, methods=True)
        with one_blas_thread():
            piece = read_batch(self.formula, batch, W, halo, self.ids, self.standardize, not self.n)
            self._check(piece)
            kind, design, own = _KINDS[self.model, self.method], piece.design, piece.own
            network, (online, rng) = Network(piece.W), deepcopy((self._online, self._rng))
            radius = max(self._radius, network.radius)
            Z, more = columns_for(kind, design.X, design.y, piece.W, design.intercept)
            walks = Walks(network, own, radius, int(rng.integers(2**32)))
            shares = trace_shares(network, own)
            taken = Batch(Z[own], None if more is None else more[own], shares, walks.traces, radius)
            if online:
                online.take(taken)
            else:
                online = OnlineFit.start(kind, taken, self.replicates, rng)
            errors = (0, 0) if kind == "2sls" else walks.errors(online.descent.averages[-2, 0])
        self._online, self._rng, self._radius = online, rng, radius
        self._first = self._first or {
            "columns": design.columns,
            "levels": design.levels,
            "note": piece.note,
        }
        self._errors = self._errors + errors
        return self

    def _check(self, piece: Piece) -> None:
        design, own = piece.design, piece.own
        if self._online is None:
            if own.sum() < (least := 10 * (len(design.columns) + 2)):
                raise InputError(f"The first batch needs at least {least} units of its own.")
            Wy = (piece.W @ design.y)[own]
            require_full_rank(design.X[own], design.y[own], Wy, design, design.columns)
            if self.model == "sar":
                warn_if_row_sums_dominate(piece)
        elif [design.columns, design.levels] != [self._first["columns"], self._first["levels"]]:
            raise InputError(
                f"This batch has the factor levels {design.levels}, and the first had "
                f"{self._first['levels']}. Fix them in the formula, as C(g, levels=[...])."
            )

    def estimate(self, intervals: str = "dependent") -> EstimatedParameters:
        """Return the estimate from the units so far. More batches can be fitted afterwards.

        Parameters
        ----------
        intervals : str
            "dependent" allows for the correlation between neighbours' scores. "independent" is
            Luan's bootstrap, which does not, so with "sgd" its intervals are too short.

        Returns
        -------
        EstimatedParameters
            The parameters, with their standard errors and intervals. It has nothing that needs the
            data, such as residuals or impacts.
        """
        check_bootstrap_options(self.replicates, intervals)
        if self._online is None:
            raise InputError("The stream has no units yet. Call partial_fit first.")
        fit, descent = online_fit(self._online, intervals), self._online.descent
        name = "lam" if self.model == "sem" else "rho"
        if not abs(getattr(fit.point, name)) * self._radius < 1:
            fit.warnings.append(f"The estimate of {name} is outside its stable interval.")
        if self.method == "sgd":
            # An error in the score moves the estimate by this many SEs.
            pull = np.linalg.inv(descent.curvature)[-2, -2] * descent.averages[-1, 0]
            shift = abs(pull) * (2.6 * np.sqrt(self._errors[0]) + self._errors[1])
            shift /= np.sqrt(fit.covariance()[0][0, 0])
            fit = replace(fit, accuracy=Accuracy("trace", float(shift), _TOLERANCE))
            if shift > _TOLERANCE:
                fit.warnings.append(
                    f"The batches' traces can move {name} by up to {shift:.2g} standard errors. "
                    "Use deeper halos or larger batches; or '2sls_sgd', which needs no traces."
                )
        elif (F := self._online.first_stage_F) < WEAK:
            fit.warnings.append(f"The instruments are weak (first-stage F = {F:.2g}). Use 'sgd'.")
        for message in fit.warnings:
            warn(message)
        labels = [f"beta[{column}]" for column in self._first["columns"]]
        return EstimatedParameters(
            repr(self),
            self.method,
            fit,
            {name: self._radius},
            labels,
            [f"In the first batch, {self._first['note']}"],
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write the stream's state as a NumPy archive, which `Stream.load` reads.

        Parameters
        ----------
        path : str or Path
            The file to write. If writing fails, an older file of that name is left whole.
        """
        about = {"format": _FORMAT, "version": _VERSION, "rng": self._rng.bit_generator.state}
        about |= {name: getattr(self, name) for name in _SETTINGS}
        arrays: dict[str, Any] = {"errors": self._errors}
        if online := self._online:
            about |= {"first": self._first, "radius": self._radius, "between": online.between}
            arrays |= {name: value for name, value in vars(online.descent).items() if name != "rng"}
            arrays |= {"instruments": online.instruments, "first_stage": online.first_stage}
            arrays["turn"] = online.working.transform
        with replacing(path) as draft, draft.open("wb") as file:
            np.savez(file, about=json.dumps(about), **arrays)

    @classmethod
    def load(cls, path: str | os.PathLike, *, trust_formula: bool = False) -> "Stream":
        """Open a stream that `save` wrote, to go on where it stopped.

        The formula is not run until the next `partial_fit`.

        Parameters
        ----------
        path : str or Path
            The file to read.
        trust_formula : bool
            A formula is code, so one from a saved file is run only if it does no more than compute
            on the columns. Pass True to run any other, once you have read it.

        Returns
        -------
        Stream
            The stream as it was saved.
        """
        try:
            with np.load(path, allow_pickle=False) as archive:
                arrays = dict(archive)
            about = json.loads(str(arrays["about"]))
            if about["format"] != _FORMAT:
                raise KeyError("format")
            if about["version"] > _VERSION:
                raise InputError(f"{path} is from a newer bayesar. Upgrade to read it.")
            return cls._restored(about, arrays, trust_formula is True)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, EOFError, AttributeError, zipfile.BadZipFile):
            raise InputError(f"{path} is not a whole file of Stream.save. Use another.") from None

    @classmethod
    def _restored(cls, about: dict[str, Any], arrays: dict[str, Any], trusted: bool) -> "Stream":
        self = cls(**{name: about[name] for name in _SETTINGS})
        self._trusted = trusted
        self._rng.bit_generator.state, self._errors = about["rng"], arrays["errors"]
        if "theta" in arrays:
            kind, working = _KINDS[self.model, self.method], WorkingCoordinates(arrays["turn"])
            online = OnlineFit(
                kind, working, arrays["instruments"], arrays["first_stage"], about["between"]
            )
            parts = (arrays[name] for name in ("theta", "total", "curvature", "balance"))
            online.descent = Descent(*parts, count=int(arrays["count"]), rng=self._rng)  # type: ignore[misc]
            self._online, self._first, self._radius = online, about["first"], about["radius"]
        return self

    def __repr__(self) -> str:
        return f"Stream({self.formula!r}, {self.model!r}) of {self.n:,} units"
