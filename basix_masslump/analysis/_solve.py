"""Solvers of the moment equations: many rough starts at once, then one rule to the last digit."""

import decimal
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from basix_masslump._types import Array
from basix_masslump.analysis._moments import Moments
from basix_masslump.reference import Orbit, orbit_points

#: For each orbit and barycentric coordinate, the first coordinate that is equal to it.
Pattern = npt.NDArray[np.intp]

_PATIENCE, _PROGRESS, _ITERATIONS = 10, 0.95, 300


def random_starts(pattern: Pattern, count: int, rng: np.random.Generator) -> Array:
    """Return unknowns of shape `(start, orbit, 1 + coordinate)`.

    They are the square roots of an orbit's total weight and of its coordinates, up to a common
    factor of the latter. So every iterate has its points in the cell and no negative weight.
    """
    # Normal roots crowd the points towards the boundary, as in a Gauss rule.
    roots = np.abs(rng.standard_normal((count, len(pattern), pattern.shape[1] + 1))) + 0.2
    roots[..., 0] = 0.4 / np.sqrt(len(pattern))
    return _tie(roots, pattern)


def _tie(unknowns: Array, pattern: Pattern) -> Array:
    """Make equal coordinates equal to the bit, and make the coordinates sum to one."""
    roots = unknowns[:, np.arange(len(pattern))[:, None], pattern + 1]
    unknowns[..., 1:] = roots / np.sqrt(np.einsum("soi,soi->so", roots, roots))[..., None]
    return unknowns


def linearise(equations: Moments, unknowns: Array) -> tuple[Array, Array]:
    """Return residuals `(start, equation)` and derivatives `(start, unknown, equation)`."""
    root, t = unknowns[..., :1], unknowns[..., 1:]
    values, slopes = equations.tabulate(t**2)
    slopes -= (t**2)[..., None, :] @ slopes
    jacobian = np.empty((*unknowns.shape, len(equations)))
    np.multiply(values, 2 * root, out=jacobian[..., 0, :])
    np.multiply(slopes, (2 * root**2 * t)[..., None], out=jacobian[..., 1:, :])
    residual = np.einsum("so,sok->sk", root[..., 0] ** 2, values) - equations.integrals
    return residual, jacobian.reshape(len(unknowns), -1, len(equations))


def descend(equations: Moments, pattern: Pattern, unknowns: Array) -> Array:
    """Run Levenberg-Marquardt on all starts, and return those that reach a solution."""
    residual, jacobian = linearise(equations, unknowns)
    norm = np.linalg.norm(residual, axis=1)
    damping, earlier = np.ones_like(norm), norm.copy()
    diagonal = np.arange(len(equations))
    solved = []
    for iteration in range(1, _ITERATIONS + 1):
        normal = jacobian.transpose(0, 2, 1) @ jacobian
        normal[:, diagonal, diagonal] += (damping * norm + 1e-11)[:, None]
        step = jacobian @ np.linalg.solve(normal, residual[..., None])
        trial = _tie(unknowns - step.reshape(unknowns.shape), pattern)
        new_residual, new_jacobian = linearise(equations, trial)
        new_norm = np.linalg.norm(new_residual, axis=1)
        worse = ~(new_norm < norm)
        for new, old in zip(
            (trial, new_residual, new_jacobian, new_norm), (unknowns, residual, jacobian, norm)
        ):
            new[worse] = old[worse]
        unknowns, residual, jacobian, norm = trial, new_residual, new_jacobian, new_norm
        damping *= np.where(worse, 5, 1 / 3)

        going = norm > equations.tolerance
        solved.append(unknowns[~going])
        if iteration % _PATIENCE == 0:  # Most starts end in a local minimum: drop them early.
            going &= norm < _PROGRESS * earlier
            earlier = norm.copy()
        if not going.any():
            break
        if not going.all():
            unknowns, residual, jacobian, norm, damping, earlier = (
                array[going] for array in (unknowns, residual, jacobian, norm, damping, earlier)
            )
    return np.concatenate(solved)


def polish(equations: Moments, orbits: Sequence[Orbit]) -> tuple[Orbit, ...] | None:
    """Return the solution next to these orbits, correctly rounded, or `None` if there is none.

    This is Newton's method with residuals in 40 digits. Coordinates that are equal or zero stay
    so.
    """
    precise = np.vectorize(decimal.Decimal, otypes=[object])
    sizes = np.array([len(orbit_points(orbit)) for orbit in orbits], dtype=object)
    tangents = [_tangents(np.array(orbit.point)) for orbit in orbits]
    splits = np.cumsum([len(orbits), *map(len, tangents)])[:-1]
    with decimal.localcontext(decimal.Context(prec=40)):
        x = precise([orbit.point for orbit in orbits])
        weights = precise([orbit.weight for orbit in orbits]) * sizes
        for _ in range(8):
            x /= x.sum(axis=1, keepdims=True)
            residual = equations.precise_residual(x, weights)
            if not np.linalg.norm(residual) < 1e-2:
                break
            if np.linalg.norm(residual) < 1e-22:
                return tuple(
                    Orbit(float(w), tuple(map(float, p))) for w, p in zip(weights / sizes, x)
                )
            values, slopes = equations.tabulate(x.astype(float))
            moves = (float(w) * t @ s for w, t, s in zip(weights, tangents, slopes))
            step = np.linalg.lstsq(np.vstack([values, *moves]).T, residual, rcond=1e-10)[0]
            weight_step, *steps = np.split(step, splits)
            weights -= precise(weight_step)
            x -= precise([(s[:, None] * t).sum(axis=0) for s, t in zip(steps, tangents)])
    return None


def _tangents(point: Array) -> Array:
    """Return the directions in which a point can move without changing its type of orbit."""
    groups = (point == np.unique(point[point != 0])[:, None]).astype(float)
    groups /= groups.sum(axis=1, keepdims=True)
    return groups[1:] - groups[0]
