"""The vectors of the fused loop: a field in the order in which a sweep completes its nodes."""

import hashlib
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from basix_masslump._parallel import Exchange, kept_with
from basix_masslump._types import Array, Index, Mask
from basix_masslump.kernel import aligned_zeros, number_by_last_use
from basix_masslump.wave._systems._kernel import CellPass, KernelAction


class Layout:
    """A stiffness in the numbering of `number_by_last_use`. Creating it is collective.

    Its vectors are NumPy arrays in the kernel's precision, with padding and ghosts.

    Args:
        action: The stiffness.
        present: For each owned node, whether the field has it.
        late: Nested masks of local nodes, the smallest first, that are updated after the sweep.

    Attributes:
        position: Where each local node is.
        complete: How far the nodes are complete before each main batch.
        late_ends: Where each mask of `late` ends. Shared nodes follow, up to `complete[0]`.
        owned: The number of owned nodes, with padding.
        main: The pass that the time update follows.
        others: The rest of K, which is applied first.
        exchange: The ghost exchange.
    """

    def __init__(self, action: KernelAction, present: Mask, late: Sequence[Mask] = ()):
        self.action, self.library, self.comm = action, action.library, action.halo.comm
        self.block: int = action.V.dofmap.index_map_bs
        present = action.halo.with_ghosts(present)
        self.position, self.complete, ends, index = _numbering(action, present, late)
        self.late_ends, self.owned = ends[:-1], int(self.complete[-1])
        self.main, self.others = CellPass(action.groups[0], index), action.passes(self.position, 1)
        self.exchange = self.exchange_among(present)
        # One more node stands for all that the field does not have.
        ghosts = int(present[action.halo.owned :].sum()) + 1
        self._size = (self.owned + ghosts + -ghosts % self.library.lanes) * self.block

    def vector(self) -> npt.NDArray:
        """Return a new vector of zeros."""
        return aligned_zeros((self._size,), self.library.dtype)

    def exchange_among(self, nodes: Mask) -> Exchange:
        """Return the ghost exchange of some local nodes."""
        halo = self.action.halo.among(nodes)
        return Exchange(halo, self.block, self.library.dtype, self.position)

    def per_node(self, values: Array) -> npt.NDArray:
        """Renumber one value for each owned node. The padding gets zeros."""
        array = aligned_zeros((self._size // self.block,), self.library.dtype)
        array[self.position[: len(values)]] = values
        return array

    def entries(self, user_entries: npt.NDArray) -> npt.NDArray[np.int32]:
        """Return where entries of the user's vectors are found here."""
        nodes, components = np.divmod(user_entries, self.block)
        return (self.position[nodes] * self.block + components).astype(np.int32)

    def put(self, owned: Array, x: npt.NDArray, scale: float) -> None:
        """Set x, ghosts included, to the user's owned entries over `scale`. Collective."""
        source, pointer = np.ascontiguousarray(owned, dtype=np.float64), self.library.pointer
        count = len(source) // self.block
        self.library.c.permute(
            count, pointer(self.position), pointer(source), 1 / scale, pointer(x)
        )
        x[self.owned * self.block :] = 0
        self.exchange.forward(x)

    def take(self, x: npt.NDArray, scale: float, out: Array) -> Array:
        """Fill `out` with `scale` times x in the user's numbering, with or without ghosts."""
        pointer, count = self.library.pointer, len(out) // self.block
        self.library.c.unpermute(count, pointer(self.position), pointer(x), scale, pointer(out))
        return out


def _numbering(
    action: KernelAction, present: Mask, late: Sequence[Mask]
) -> tuple[Index, Index, list[int], Index]:
    """Return the numbering and the main batches' indices. The next system may use them again."""
    main, dofmap, halo = action.groups[0], action.V.dofmap.list, action.halo
    digest = hashlib.sha256(np.ascontiguousarray(main.cells))
    for mask in present, *late:
        digest.update(np.packbits(mask).data)
    key = digest.digest(), main.library.batch, main.library.lanes, main.tables.node_order.tolist()

    def number() -> tuple[Index, Index, list[int], Index]:
        found = number_by_last_use(main, dofmap, [*late, halo.shared()], present, halo.owned)
        return *found, main.index(dofmap, found[0])

    return kept_with(action.V, "numbering", number, key)
