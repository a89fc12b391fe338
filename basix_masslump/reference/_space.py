"""Polynomial spaces, from formulas such as "P3 + Bf*P1 + Be*P1"."""

import ast
import functools
import itertools
import re
from collections.abc import Iterable

import basix
import numpy as np

from basix_masslump._types import Array
from basix_masslump.reference._cell import DIMENSIONS, barycentric

Monomials = frozenset[tuple[int, ...]]


@functools.cache
def monomials(cell: str, formula: str) -> Monomials:
    """Return the exponents of barycentric monomials that span the space (not independently)."""
    vertices = range(DIMENSIONS[cell] + 1)
    error = ValueError(
        f"Cannot read the space {formula!r}. Write sums and products of Pk (polynomials of "
        'degree k), Bf (face bubbles) and Be (the cell bubble), such as "P3 + Bf*P1 + Be*P1".'
    )

    def products(factors: Iterable[tuple[int, ...]]) -> Monomials:
        return frozenset(tuple(factor.count(i) for i in vertices) for factor in factors)

    def evaluate(node: ast.expr) -> Monomials:
        match node:
            case ast.BinOp(left, ast.Add(), right):
                return evaluate(left) | evaluate(right)
            case ast.BinOp(left, ast.Mult(), right):
                pairs = itertools.product(evaluate(left), evaluate(right))
                return frozenset(tuple(i + j for i, j in zip(a, b)) for a, b in pairs)
            case ast.Name("Bf"):
                return products(itertools.combinations(vertices, 3))
            case ast.Name("Be"):
                return products([tuple(vertices)])
            case ast.Name(name) if re.fullmatch(r"P\d\d?", name):
                return products(itertools.combinations_with_replacement(vertices, int(name[1:])))
        raise error

    try:
        return evaluate(ast.parse(formula.strip(), mode="eval").body)
    except SyntaxError:
        raise error from None


def highest_degree(cell: str, formula: str) -> int:
    """Return the highest polynomial degree in the space: the paper's p'."""
    return max(map(sum, monomials(cell, formula)))


@functools.cache
def orthonormal_basis(cell: str, formula: str) -> Array:
    """Return an orthonormal basis, as rows of coefficients in Basix's Legendre polynomials."""
    cell_type, degree = basix.CellType[cell], highest_degree(cell, formula)
    x, w = map(
        np.asarray, basix.make_quadrature(cell_type, 2 * degree, basix.QuadratureType.gauss_jacobi)
    )
    legendre = _legendre(cell, degree, x)
    exponents = np.array(sorted(monomials(cell, formula)))
    coefficients = (np.prod(barycentric(x) ** exponents[:, None], axis=2) * w) @ legendre.T
    coefficients /= np.linalg.norm(coefficients, axis=1, keepdims=True)
    _, singular, rows = np.linalg.svd(coefficients, full_matrices=False)
    basis = np.ascontiguousarray(rows[singular > 1e-9])
    basis.flags.writeable = False
    return basis


def tabulate_space(cell: str, formula: str, points: Array) -> Array:
    """Return the orthonormal basis at the points, shape `(point, function)`."""
    legendre = _legendre(cell, highest_degree(cell, formula), points)
    return (orthonormal_basis(cell, formula) @ legendre).T


def _legendre(cell: str, degree: int, points: Array) -> Array:
    kind, x = basix.PolynomialType.legendre, np.array(points, order="C")
    return np.asarray(basix.tabulate_polynomials(kind, basix.CellType[cell], degree, x))
