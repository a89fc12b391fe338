"""Which reader a file gets, and on which ranks it runs."""

import contextlib
import dataclasses
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np

from basix_masslump._drafts import PathLike, as_path
from basix_masslump._parallel import collective_errors, require_memory
from basix_masslump.io._files import reading
from basix_masslump.io._meshes._abaqus import read_abaqus
from basix_masslump.io._meshes._exodus import read_exodus
from basix_masslump.io._meshes._gmsh import read_gmsh
from basix_masslump.io._meshes._med import read_med
from basix_masslump.io._meshes._medit import read_medit
from basix_masslump.io._meshes._meshio import MESHIO_READERS
from basix_masslump.io._meshes._puml import read_puml
from basix_masslump.io._meshes._raw import Block, Part, RawMesh
from basix_masslump.io._meshes._tetgen import read_tetgen
from basix_masslump.io._meshes._unv import read_unv
from basix_masslump.io._meshes._vtk import VTK_READERS
from basix_masslump.io._meshes._xdmf import read_xdmf

_IN_PARTS: dict[str, Callable[[Path, Part], RawMesh]] = {
    **dict.fromkeys([".xdmf", ".xmf"], read_xdmf),
    **dict.fromkeys([".h5", ".puml"], read_puml),
}
_AS_A_WHOLE: dict[str, Callable[[Path], RawMesh]] = {
    **dict.fromkeys([".msh", ".msh1", ".msh2", ".msh22", ".msh4"], read_gmsh),
    **dict.fromkeys([".exo", ".e", ".ex2", ".g", ".gen"], read_exodus),
    **dict.fromkeys([".med", ".rmed"], read_med),
    **dict.fromkeys([".ele", ".node"], read_tetgen),
    ".inp": read_abaqus,
    ".mesh": read_medit,
    ".unv": read_unv,
    **VTK_READERS,
    **MESHIO_READERS,
}
_DAMAGE = "corrupt, or uses a feature that the reader lacks"


def parse(comm: MPI.Comm, path: PathLike) -> RawMesh:
    """Return this rank's part of a file: nothing, if rank 0 has to read it all. Collective."""
    with collective_errors(comm):
        file = as_path(path)
    suffix = "".join(file.suffixes[-2 if file.suffix.lower() == ".gz" else -1 :]).lower()
    if comm.size > 1 and comm.allreduce(suffix in _IN_PARTS, MPI.LAND):
        # Rank 0 may succeed alone: the others may not see the file, or its data may be text.
        with contextlib.suppress(ValueError, OSError):
            with collective_errors(comm), reading(path, "a mesh"):
                part = _IN_PARTS[suffix](file, Part(comm.rank, comm.size))
            part.notes = list(dict.fromkeys(comm.allreduce(part.notes)))
            return part
    raw = None
    with collective_errors(comm):
        if comm.rank == 0:
            with reading(path, "a mesh", _DAMAGE):
                raw = _whole(file, suffix)
    outline = comm.bcast(raw and _outline(raw))
    return raw or outline


def _whole(path: Path, suffix: str) -> RawMesh:
    if suffix in _IN_PARTS:
        return _IN_PARTS[suffix](path, Part())
    if suffix not in _AS_A_WHOLE:
        known = ", ".join([*_AS_A_WHOLE, *_IN_PARTS])
        raise ValueError(f"the suffix {suffix!r} is not that of a mesh format: {known}.")
    if _AS_A_WHOLE[suffix] not in (read_exodus, read_med):  # These may hold results, unread.
        cure = "Convert it to XDMF, of which each rank reads a part."
        require_memory(2 * path.stat().st_size, "parsing it", cure)
    return _AS_A_WHOLE[suffix](path)


def _outline(raw: RawMesh) -> RawMesh:
    """Return the mesh without a row in any of its tables."""
    blocks = [
        Block(shape, nodes[:0], np.empty(0, np.int64), {k: v[:0] for k, v in arrays.items()})
        for shape, nodes, _, arrays in raw.blocks
    ]
    return dataclasses.replace(raw, points=raw.points[:0], blocks=blocks)
