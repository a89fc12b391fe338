"""What receivers can read, as linear maps of a field's gradient."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import scipy.sparse

from basix_masslump._cells import Located
from basix_masslump._parallel import collective_errors
from basix_masslump._types import Array
from basix_masslump.wave._medium import Medium, flux_tensors

#: What needs the gradient of a vector field and nothing else, and what needs the material too.
KINEMATIC, DYNAMIC = ("strain", "rotation", "divergence"), ("stress", "pressure")

_PAIRS = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}
#: The number of points whose materials are sampled together, each in the cells of all.
_TOGETHER = 256


def components(quantity: str, gdim: int) -> Array:
    """Return T such that component c is `T[c, a, i] X[a, i]`.

    X is the gradient `du_a/dx_i`, or for the `DYNAMIC` quantities the stress.
    """
    eye = np.eye(gdim)
    if quantity in ("divergence", "pressure"):
        return eye[None] * (1 if quantity == "divergence" else -1 / gdim)
    pairs = [(2, 1), (0, 2), (1, 0)][-1 if gdim == 2 else 0 :]
    pairs, sign = (pairs, -1) if quantity == "rotation" else (_PAIRS[gdim], 1)
    units = np.array([np.outer(eye[a], eye[i]) for a, i in pairs])
    return (units + sign * units.transpose(0, 2, 1)) / 2


def combined(
    weights: scipy.sparse.csc_array, maps: Array, numbers: npt.NDArray[np.intp], count: int
) -> scipy.sparse.csr_array:
    """Return the rows of `count` receivers, of which those with these `numbers` are not empty.

    Args:
        weights: What `Points.weights` gives for those.
        maps: From the columns of a point to its components: `[point or 1, component, column]`.
        numbers: Increasing.
        count: The number of all receivers.
    """
    blocks = np.broadcast_to(maps, (len(numbers), *maps.shape[1:]))
    point, component, column = np.nonzero(blocks)
    where = numbers[point] * maps.shape[1] + component, point * maps.shape[2] + column
    shape = (count * maps.shape[1], weights.shape[1])
    mixer = scipy.sparse.csr_array((blocks[point, component, column], where), shape=shape)
    return product(mixer, weights)


def product(
    mixer: scipy.sparse.csr_array, weights: scipy.sparse.csc_array
) -> scipy.sparse.csr_array:
    """Return `mixer @ weights.T`, with no array as long as a field unless the weights are."""
    if weights.nnz > weights.shape[0] // 8:
        return (mixer @ weights.T).sorted_indices()
    entries, local = np.unique(weights.indices, return_inverse=True)
    shape = (weights.shape[1], len(entries))
    rows = mixer @ scipy.sparse.csr_array((weights.data, local, weights.indptr), shape=shape)
    rows.sort_indices()
    arrays = (rows.data, entries[rows.indices], rows.indptr)
    return scipy.sparse.csr_array(arrays, shape=(mixer.shape[0], weights.shape[0]))


@dataclass(frozen=True, eq=False)
class Stresses:
    """The receivers that read stress or pressure in a solid, and so depend on its moduli.

    Component c of receiver `numbers[p]` is `moduli[p, m] tensors[m, c, k] gradient[p, k]`.

    Attributes:
        medium: The solid.
        located: The points, and the cells in which their moduli are sampled.
        numbers: Their numbers among all receivers of the set.
        gradients: What `Points.weights` gives, with the columns `(p, k)`.
        tensors: See above.
    """

    medium: Medium
    located: Located
    numbers: npt.NDArray[np.intp]
    gradients: scipy.sparse.csc_array
    tensors: Array

    def moduli(self) -> Array:
        """Return the moduli as `[point, modulus]`, on every rank. Collective."""
        comm, located = self.medium.geometry.mesh.comm, self.located
        reference = np.zeros((len(self.numbers), located.reference.shape[1]))
        reference[located.mine] = located.reference
        reference, moduli = comm.allreduce(reference), np.zeros((len(reference), len(self.tensors)))
        for start in range(0, len(reference), _TOGETHER):
            sample = self.medium.moduli(reference[start : start + _TOGETHER])
            here = located.mine // _TOGETHER == start // _TOGETHER
            with collective_errors(comm):
                if len(mine := located.mine[here]):
                    values = sample(located.cells[here])
                    moduli[mine] = values[range(len(mine)), (mine - start) % values.shape[1]]
        return comm.allreduce(moduli)

    def rows(self, moduli: Array, count: int) -> scipy.sparse.csr_array:
        """Return the weights of a set of `count` receivers. They are linear in the moduli."""
        return combined(self.gradients, np.tensordot(moduli, self.tensors, 1), self.numbers, count)


def stress_tensors(quantity: str, medium: Medium) -> Array:
    """Return `Stresses.tensors`."""
    gdim = medium.geometry.gdim
    flux = flux_tensors(medium.law.physics, gdim)
    return np.einsum("cai,maibj->mcbj", components(quantity, gdim), flux).reshape(
        len(flux), -1, gdim**2
    )
