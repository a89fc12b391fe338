"""The choice of tags among a file's cell arrays, for formats that have no tags of their own."""

import re

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump.io._meshes._raw import UNTAGGED, RawMesh

_USUAL = r"gmsh:physical|medit:ref|CellEntityIds|name_to_read|(.*[ _])?(tag|marker)s?"
_USUAL += r"|(material|mat|region|subdomain|block)[ _-]?(id)?s?"
_USUAL += r"|avsucd:material"
_BOOKKEEPING = r"gmsh:(geometrical|dim_tags)|vtk.*"
_BLANK = {"gmsh:physical": 0, "CellEntityIds": -1}


def choose_tags(comm: MPI.Comm, raw: RawMesh, wanted: str | None) -> None:
    """Give the blocks the tags in one of their arrays, if one holds tags. Collective.

    That is `wanted`, or else the one with a usual name, or else the only one of integers.
    """
    if wanted is not None and not raw.choices:
        raise ValueError("tag_array is for formats like VTK and XDMF; this one has its own tags.")
    offered = [_whole_arrays(comm, raw, numbers) for numbers in raw.choices]
    if wanted is not None and not any(wanted in whole for whole in offered):
        names = [name for whole in offered for name in whole]
        raise ValueError(f"it has no cell array {wanted!r} of whole numbers, only {names}.")
    for numbers, whole in zip(raw.choices, offered):
        names = [wanted] if wanted in whole else _likely(whole, raw.not_tags)
        if len(names) > 1:
            raw.notes.append(
                f"the cell arrays {names} could each be the mesh's tags, so none is read. "
                "Choose one with read_mesh(..., tag_array=name)."
            )
        for i in numbers if len(names) == 1 else ():
            if (values := raw.blocks[i].arrays.get(names[0])) is not None:
                tags = values.astype(np.int64)
                tags[tags == _BLANK.get(names[0], UNTAGGED)] = UNTAGGED
                raw.blocks[i] = raw.blocks[i]._replace(tags=tags)


def by_cell(values: npt.ArrayLike) -> npt.NDArray:
    """Return a cell array with one axis if it has one component, and else with two."""
    values = np.asarray(values)
    width = int(np.prod(values.shape[1:]))
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return values.reshape(len(values), width) if width > 1 else values.reshape(len(values))


def _whole_arrays(comm: MPI.Comm, raw: RawMesh, numbers: list[int]) -> dict[str, np.dtype]:
    """Return the type of each array that has one whole number for each entity."""
    arrays = [item for i in numbers for item in raw.blocks[i].arrays.items()]
    other = {
        name
        for name, values in arrays
        if values.ndim > 1
        or not (abs(values.astype(float)) < 2**31).all()
        or (np.floor(values) != values).any()
    }
    other = other.union(*comm.allgather(other))
    return {name: values.dtype for name, values in arrays if name not in other}


def _likely(whole: dict[str, np.dtype], excluded: set[str]) -> list[str]:
    names = [name for name in whole if name not in excluded]
    return [name for name in names if re.fullmatch(_USUAL, name, re.IGNORECASE)] or [
        name for name in names if whole[name].kind in "iu" and not re.fullmatch(_BOOKKEEPING, name)
    ]
