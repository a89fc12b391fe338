"""K, W and the inverse of W on the user's owned entries, for the energy. All are collective."""

import numpy as np

from basix_masslump._types import Array
from basix_masslump.wave._stepping._operators._plain import Operators


def dot(operators: Operators, a: Array, b: Array) -> float:
    """Return the dot product of two fields."""
    return operators.field.space.mesh.comm.allreduce(float(a @ b))


def times_stiffness(operators: Operators, x: Array) -> Array:
    """Return K x."""
    source, target = operators.vector(), operators.vector()
    operators.put(x, source)
    operators.add_product(source, target)
    return operators.take(target)


def times_inverse_mass(operators: Operators, r: Array) -> Array:
    """Return W r."""
    source, target = operators.vector(), operators.vector()
    operators.put(r, source)
    operators.solve(source, target, 1)
    return operators.take(target)


def inertia(operators: Operators, d: Array) -> float:
    """Return d . W^-1 d, which is d . M d without local steps.

    The filter has no inverse at hand, so conjugate gradients solve W x = d. Each iteration adds a
    positive term to the result, and the error is of the size of the next.
    """
    mass = operators.field.diagonal()
    if not operators.levels.count:
        return dot(operators, d, mass * d)
    free = operators.field.inverse_mass() > 0
    total, residual = dot(operators, d, mass * d * ~free), d * free
    direction = mass * residual
    size = dot(operators, residual, direction)
    enough = 1e-3 * np.finfo(operators.dtype).eps * size
    while size > enough:
        image = times_inverse_mass(operators, direction)
        length = size / dot(operators, direction, image)
        total += length * size
        residual -= length * image
        size, previous = dot(operators, residual, mass * residual), size
        direction = mass * residual + size / previous * direction
    return total
