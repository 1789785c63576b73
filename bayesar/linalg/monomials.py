"""The monomials of several variables up to a total degree, and least squares fits by them."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from bayesar.linalg import Array


@dataclass(frozen=True)
class Monomials:
    variables: int
    degree: int

    def __len__(self) -> int:
        return math.comb(self.variables + self.degree, self.degree)

    @cached_property
    def _tables(self) -> tuple[Array, Array, Array]:
        """Each monomial's factors; and by variable, its exponent and the monomial with one less.

        Factor zero is the number one, and factor j is variable j - 1.
        """
        terms = list(combinations_with_replacement(range(self.variables + 1), self.degree))
        places = {term: k for k, term in enumerate(terms)}
        exponents = np.zeros((self.variables, len(terms)))
        lower = np.zeros(exponents.shape, np.intp)
        for k, term in enumerate(terms):
            for at, j in enumerate(term):
                if j:
                    exponents[j - 1, k] += 1
                    lower[j - 1, k] = places[0, *term[:at], *term[at + 1 :]]
        return np.transpose(terms).copy(), exponents, lower

    def __call__(self, z: Array) -> Array:
        """Return the monomials at a point. The first is the constant."""
        return np.multiply.reduce(np.concatenate([[1.0], z])[self._tables[0]])

    def gradient(self, monomials: Array, coefficients: Array) -> Array:
        """Return a polynomial's gradient at the point where the monomials have these values."""
        _, exponents, lower = self._tables
        return (exponents * monomials[lower]).dot(coefficients)

    def fit(self, points: Array, values: Array) -> tuple[Array, Array]:
        """Return the coefficients of each column of values, and their leave-one-out residuals."""
        Q, R = np.linalg.qr(np.array([self(z) for z in points]))
        projected, leverages = Q.T @ values, np.sum(Q**2, axis=1, keepdims=True)
        return linalg.solve_triangular(R, projected), (values - Q @ projected) / (1 - leverages)
