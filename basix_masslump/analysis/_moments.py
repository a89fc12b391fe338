"""The moment equations of a symmetric rule.

A symmetric rule is exact on a space if it is exact on the space's symmetric polynomials. These
are held twice. Integer combinations of barycentric monomials give residuals to any precision.
An orthonormal basis, written in the power sums of the coordinates, is quick to evaluate and
keeps the equations well scaled.
"""

import functools
import itertools
import math
from collections import Counter
from decimal import Decimal

import numpy as np
import numpy.typing as npt
import scipy

from basix_masslump._types import Array
from basix_masslump.analysis._conditions import gauss_rule
from basix_masslump.reference import DIMENSIONS, Definition, barycentric, monomials

#: A polynomial up to symmetry: pairs of sorted barycentric exponents and an integer coefficient.
Polynomial = frozenset[tuple[tuple[int, ...], int]]
Decimals = npt.NDArray[np.object_]


def space_polynomials(cell: str, formula: str) -> frozenset[Polynomial]:
    """Return polynomials that span a space, up to symmetry."""
    return frozenset(frozenset({(tuple(sorted(m)), 1)}) for m in monomials(cell, formula))


@functools.cache
def stiffness_polynomials(element: Definition) -> frozenset[Polynomial]:
    """Return polynomials that span the space of C8, P(p-1) x DU, up to symmetry."""
    if element.degree == 1:
        return space_polynomials(element.cell, "P0")
    factors = monomials(element.cell, f"P{element.degree - 1}")
    found = set()
    # By symmetry the derivative along one edge stands for all.
    for u, q in itertools.product(monomials(element.cell, element.space), factors):
        terms: Counter[tuple[int, ...]] = Counter()
        for i, sign in ((0, 1), (1, -1)):
            exponents = (a + b - (j == i) for j, (a, b) in enumerate(zip(u, q)))
            terms[tuple(sorted(exponents))] += sign * u[i]
        found.add(frozenset(term for term in terms.items() if term[1]))
    return frozenset(found - {frozenset()})


@functools.cache
def _homogeneous(exponents: tuple[int, ...], degree: int) -> Counter[tuple[int, ...]]:
    """Raise a monomial to this degree with factors of the coordinates' sum, which is one."""
    if sum(exponents) == degree:
        return Counter({exponents: 1})
    raised = (sorted(a + (j == i) for j, a in enumerate(exponents)) for i in range(len(exponents)))
    return sum((_homogeneous(tuple(r), degree) for r in raised), Counter())


class Moments:
    """The equations: the sum over orbits of (total weight) f(point) is the integral of f.

    Attributes:
        degree: The highest degree of the polynomials.
        integrals: The right-hand sides, one for each orthonormal symmetric polynomial f.
        tolerance: A residual that `tabulate` can reach in spite of its round-off.
    """

    def __init__(self, cell: str, polynomials: frozenset[Polynomial]):
        dim = DIMENSIONS[cell]
        self.degree = degree = max(sum(m) for terms in polynomials for m, _ in terms)
        partitions = sorted(_homogeneous((0,) * (dim + 1), degree))
        rows = {
            tuple(sum(c * _homogeneous(m, degree)[p] for m, c in terms) for p in partitions)
            for terms in polynomials
        }
        self._exponents = np.array([list(itertools.permutations(p)) for p in partitions])
        self._factorials = np.array([math.prod(map(math.factorial, p)) for p in partitions], object)
        self._combinations = _independent(sorted(row for row in rows if any(row)))

        # Products of the power sums of degrees 2 to dim + 1, and the matrices of their derivatives.
        candidates = np.array(list(itertools.product(range(degree // 2 + 1), repeat=dim)))
        self._powers = powers = candidates[candidates @ np.arange(2, dim + 2) <= degree]
        lowered = powers - np.eye(dim, dtype=int)[:, None]
        derivatives = (powers[:, None] == lowered[:, None]).all(axis=3) * powers.T[:, None]

        gauss = gauss_rule(cell, 2 * degree)
        x, root = barycentric(gauss.points), np.sqrt(gauss.weights)[:, None]
        values = self._symmetrised(x) @ self._combinations.T.astype(float)
        basis, self._triangle = np.linalg.qr(root * values)
        self.integrals: Array = basis.T @ root[:, 0]
        products = root * self._products(_centred_powers(x.T)[1:].sum(axis=1)).T
        scale = np.linalg.norm(products, axis=0)
        coefficients = np.linalg.lstsq(products / scale, basis, rcond=0)[0] / scale[:, None]
        self._table = np.hstack([coefficients, *(derivatives @ coefficients)])
        self.tolerance = 1e-9 + 1e-14 * float(np.abs(coefficients).max())

    def __len__(self) -> int:
        return len(self.integrals)

    def tabulate(self, x: Array) -> tuple[Array, Array]:
        """Return the basis and its derivatives at barycentric points (last axis).

        The shapes are `(..., function)` and `(..., coordinate, function)`.
        """
        size = x.shape[-1]
        powers = _centred_powers(np.ascontiguousarray(x.reshape(-1, size).T))
        table = self._products(powers[1:].sum(axis=1)).T @ self._table
        table = table.reshape(*x.shape[:-1], size, len(self))
        chain = powers[:-1].T * (np.arange(2, size + 1) * size / (size - 1))
        return table[..., 0, :], chain.reshape(*x.shape, size - 1) @ table[..., 1:, :]

    def precise_residual(self, x: Decimals, weights: Decimals) -> Array:
        """Return the residual of orbits in decimal numbers, free of the cancellation of floats."""
        integrals = self._factorials / Decimal(math.factorial(self.degree + x.shape[1] - 1))
        errors = self._combinations @ (weights @ self._symmetrised(x) - integrals)
        return scipy.linalg.solve_triangular(self._triangle, errors.astype(float), trans="T")

    def _symmetrised(self, x: npt.NDArray) -> npt.NDArray:
        """Return each monomial's mean over the permutations of each point."""
        powers = np.cumprod([x * 0 + 1, *[x] * self.degree], axis=0)
        terms = math.prod(powers[self._exponents[..., i], :, i] for i in range(x.shape[1]))
        return np.sum(terms, axis=1).T / self._exponents.shape[1]

    def _products(self, invariants: Array) -> Array:
        table = np.ones((self.degree // 2 + 1, *invariants.shape))
        for k in range(1, len(table)):
            table[k] = table[k - 1] * invariants
        return np.asarray(math.prod(table[power, i] for i, power in enumerate(self._powers.T)))


#: `Moments(cell, polynomials)`, built once.
moments = functools.cache(Moments)


def _centred_powers(x: Array) -> Array:
    """Return powers 1 to n of n coordinates (first axis): 0 at the centre, 1 at a vertex."""
    powers = [(len(x) * x - 1) / (len(x) - 1)]
    while len(powers) < len(x):
        powers.append(powers[-1] * powers[0])
    return np.array(powers)


def _independent(rows: list[tuple[int, ...]]) -> npt.NDArray[np.object_]:
    """Return an integer basis of the rows' span, by exact Gauss-Jordan elimination."""
    table = np.array(rows, dtype=object)
    pivots: list[int] = []
    for column in range(table.shape[1]):
        free = [int(i) for i in np.flatnonzero(table[:, column]) if i not in pivots]
        if free:
            pivots.append(free[0])
            pivot = table[free[0]].copy()
            table = table * pivot[column] - np.outer(table[:, column], pivot)
            table[free[0]] = pivot
            table //= np.array([math.gcd(*row) or 1 for row in table], dtype=object)[:, None]
    return table[pivots]
