"""The combinations of coefficients that the default priors are placed on.

A coefficient can change with choices that leave the model as it is: the origin of y or of a
covariate, and whether a constant is an intercept or the sum of a factor's dummies. So the columns
of Z = [X, Wy, y] are first changed to Z T, by these steps, and the priors are on the coefficients
of the new columns. Those are the *centred* coefficients.

1. If columns of X add up to a constant, the first of them is replaced by that constant.
2. If the row sums W 1 vary and are in the span of X, one column is replaced by them.
3. Each spatial lag, W y or W x, becomes the lag of that variable less its mean.
4. Every column but the constant has its mean removed.

A step is left out if it would change the meaning of a prior that the user gave. Each has a
determinant of one, so densities need no Jacobian.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesar.estimation.problem import Problem
from bayesar.inputs.row_sums import row_sums_in, rows_have_one_sum
from bayesar.linalg import Array
from bayesar.linalg.qr import combination_for


@dataclass(frozen=True)
class Centring:
    T: Array
    inverse: Array
    #: The column that stands for the constant, and its value, if the means were removed.
    constant: tuple[int, float] | None = None

    @staticmethod
    def of(
        problem: Problem, labels: Sequence[str], given: Collection[int], only_intercept: bool
    ) -> "Centring":
        """`given` has the columns whose priors are the user's own.

        `only_intercept` leaves out all but the last step, as files of format 1 and panels require.
        """
        size, free = problem.p + 2, set(range(problem.p)) - set(given)
        centring = Centring(np.eye(size), np.eye(size))
        if not free:
            return centring
        ones, j = _constant(problem, labels, only_intercept), None
        if ones is not None and free.issuperset(np.flatnonzero(ones)):
            j = int(np.flatnonzero(ones)[0])
            centring = centring.replacing(j, ones)
        means = np.append(problem.X.mean(axis=0), [problem.Wy.mean(), problem.y.mean()])
        W = problem.engine.network.W
        varying = not (only_intercept or rows_have_one_sum(W))
        if varying and (sums := row_sums_in(problem.X, W)) is not None:
            sums = centring.inverse @ np.pad(sums, (0, 2))
            sums[np.abs(sums) < 1e-9 * np.abs(sums).max()] = 0
            if (constant := problem.intercept if j is None else j) is not None:
                sums[constant] = 0
            if sums.any() and free.issuperset(np.flatnonzero(sums)):
                centring = centring.with_centred_lags(sums, problem, labels, means)
        if j is None or ones is None:
            return centring
        shifts = means @ centring.T
        shifts[j] = 0
        centring = centring.adding(ones[j] * np.eye(size)[j], -shifts)
        return replace(centring, constant=(j, 1 / ones[j]))

    def adding(self, combination: Array, multiples: Array) -> "Centring":
        """Add these multiples of a combination of the columns to each column outside it."""
        change, identity = np.outer(combination, multiples), np.eye(len(multiples))
        return Centring(self.T @ (identity + change), (identity - change) @ self.inverse)

    def replacing(self, j: int, combination: Array) -> "Centring":
        """Replace column j by a combination of the columns, scaled to hold it once."""
        own = np.eye(len(self.T))[j]
        return self.adding(combination / combination[j] - own, own)

    def with_centred_lags(
        self, sums: Array, problem: Problem, labels: Sequence[str], means: Array
    ) -> "Centring":
        """Take steps 2 and 3. `sums` is the combination of the columns that makes W 1."""
        sources, used = np.zeros(len(sums)), np.flatnonzero(sums).tolist()
        sources[-2] = means[-1] if "rho" in problem.engines else 0.0
        lags = [k for k, label in enumerate(labels) if label.startswith("gamma[")]
        sources[lags] = [means[labels.index(labels[k].replace("gamma", "beta", 1))] for k in lags]
        # A Durbin term is preferred, so that no centred gamma depends on a beta.
        m = next((k for k in used if k in lags), used[0])
        sources[m] = 0
        return self.replacing(m, sums).adding(sums[m] * np.eye(len(sums))[m], -sources)

    def meaning(self, j: int) -> str:
        """Return the words that follow the prior of this coefficient, if it is not on itself."""
        if self.constant and j == self.constant[0]:
            return ", on the mean disturbance"
        others = np.delete(self.inverse[j], j)
        return ", on its value with an intercept and centred variables" if others.any() else ""


def _constant(problem: Problem, labels: Sequence[str], only_intercept: bool) -> Array | None:
    """Return the combination of the columns of Z that is one for every unit, if X has one."""
    if problem.intercept is not None:
        return np.eye(problem.p + 2)[problem.intercept]
    count = sum(label.startswith("beta[") for label in labels)
    found = None if only_intercept else combination_for(np.ones(problem.n), problem.X[:, :count])
    return None if found is None else np.pad(found, (0, problem.p + 2 - count))
