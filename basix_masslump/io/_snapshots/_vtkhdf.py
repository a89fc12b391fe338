"""A time series in one VTKHDF file, which rank 0 writes with a serial h5py.

The frames follow each other in the arrays of `PointData`, and the group `Steps` says where each
frame and its mesh begin. Rows are only ever added, and the attribute `NSteps` admits a frame last.
"""

import contextlib
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_masslump._drafts import replacing, writing
from basix_masslump._parallel import collective_errors, require
from basix_masslump.io._files import reading, require_version
from basix_masslump.io._snapshots._fields import Fields
from basix_masslump.io._snapshots._transaction import transaction

_VERSION = 1
#: The most bytes in a message to rank 0, and in a chunk of the file.
_MESSAGE, _CHUNK = 2**25, 2**20
#: For each table in `Steps`, the array of the mesh in which it gives a frame's first row.
_MESH_ROWS = {
    "PartOffsets": "NumberOfPoints",
    "PointOffsets": "Points",
    "CellOffsets": "Types",
    "ConnectivityIdOffsets": "Connectivity",
}


class HdfSeries:
    """The frames of a `.vtkhdf` file. All calls are collective.

    Attributes:
        comm: The mesh's communicator.
        times: The times of the frames.
    """

    def __init__(self, path: Path, fields: Fields, append: bool):
        self._path, self._fields = path, fields
        self.comm: MPI.Comm = fields.space.mesh.comm
        self.times: list[float] = []
        self._nodes = fields.space.dofmap.index_map
        if odd := [name for name in fields.shapes if set(name) & set("./")]:
            raise ValueError(f"VTKHDF allows no '.' or '/' in the name {odd[0]!r}. Pass name=.")
        digest = hashlib.sha256()
        for array in self._mesh().values():
            digest.update(np.ascontiguousarray(array))
        self._digest = hashlib.sha256(b"".join(self.comm.allgather(digest.digest()))).digest()
        #: The digest of each frame's mesh, which differs between partitions.
        self._meshes: list[bytes] = []
        with collective_errors(self.comm):
            if self.comm.rank == 0:
                self._h5py = require("h5py", "VTKHDF")
                if append and path.exists():
                    with reading(path, "a series of snapshots"):
                        self._resume()
        self.times, self._meshes = self.comm.bcast((self.times, self._meshes))

    def add(self, t: float, keep: int) -> None:
        """Put a frame after the first `keep` frames."""
        values = self._fields.values()
        arrays = {
            f"PointData/{name}": rows[: self._nodes.size_local, 0 if rows.shape[1] == 1 else ...]
            for name, rows in values.items()
        }
        if new_mesh := self._meshes[:keep][-1:] != [self._digest]:
            arrays |= self._mesh()
        sizes = {name: self.comm.allreduce(len(array)) for name, array in arrays.items()}
        pieces = _gathered(self.comm, arrays)
        with collective_errors(self.comm):
            try:
                if self.comm.rank == 0:
                    self._store(t, keep, new_mesh, sizes, pieces)
            finally:  # The other ranks send here, and must not be left waiting by an error.
                for _ in pieces:
                    pass
        self.times[keep:], self._meshes[keep:] = [t], [self._digest]

    def _mesh(self) -> dict[str, npt.NDArray]:
        """Return this rank's rows of one grid, in which the ranks share their common nodes."""
        cells, root = self._fields.cells, self.comm.rank == 0
        counts = self.comm.allgather(len(cells))
        ends = sum(counts[: self.comm.rank]) + np.arange(0 if root else 1, len(cells) + 1)
        totals = {
            "NumberOfPoints": self._nodes.size_global,
            "NumberOfCells": sum(counts),
            "NumberOfConnectivityIds": sum(counts) * cells.shape[1],
        }
        return {
            "Points": self._fields.space.tabulate_dof_coordinates()[: self._nodes.size_local],
            "Connectivity": self._nodes.local_to_global(cells.ravel()),
            "Offsets": cells.shape[1] * ends,
            "Types": np.full(len(cells), self._fields.cell_type, dtype=np.uint8),
            **{name: np.full(int(root), total, dtype=np.int64) for name, total in totals.items()},
        }

    def _resume(self) -> None:
        with self._h5py.File(self._path, "r", locking=False) as file:
            if "masslump" not in file:
                raise ValueError("it was not written by a SnapshotWriter.")
            require_version(int(file["masslump"].attrs["version"]), _VERSION)
            steps, arrays = file["VTKHDF/Steps"], file["VTKHDF/PointData"]
            shapes = {name: int(np.prod(array.shape[1:])) for name, array in arrays.items()}
            if shapes != self._fields.shapes:
                raise ValueError(
                    f"it has the fields and components {shapes}, and cannot go on with "
                    f"{self._fields.shapes}. Choose another file."
                )
            count = steps.attrs["NSteps"]
            self.times = steps["Values"][:count].tolist()
            self._meshes = [row.tobytes() for row in file["masslump/meshes"][:count]]

    def _store(
        self,
        t: float,
        keep: int,
        new_mesh: bool,
        sizes: dict[str, int],
        pieces: Iterator[tuple[str, npt.NDArray]],
    ) -> None:
        """Write a frame on rank 0. A first frame replaces the file, once it is complete."""
        if 0 < keep < len(self.times):
            self._admit(self._path, keep)
        with contextlib.nullcontext(self._path) if keep else replacing(self._path) as path:
            with self._open(path, "r+" if keep else "w") as file:
                if not keep:
                    _begin(file)
                root = file["VTKHDF"]
                starts = {name: len(root.get(name, ())) for name in sizes}
                for name, rows in pieces:
                    _put(root, name, len(root.get(name, ())), rows, sizes[name])
                row = {"Values": t, "NumberOfParts": 1}
                for name in self._fields.shapes:
                    row[f"PointDataOffsets/{name}"] = starts[f"PointData/{name}"]
                for table, array in _MESH_ROWS.items():
                    row[table] = (
                        starts[array] if new_mesh else root["Steps"][table][keep - 1].item()
                    )
                for table, value in row.items():
                    # These have a column for each kind of cell list, of which a grid has one.
                    wide = table in ("CellOffsets", "ConnectivityIdOffsets")
                    _put(root["Steps"], table, keep, np.array([[value]] if wide else [value]), 256)
                _put(
                    file, "masslump/meshes", keep, np.frombuffer(self._digest, np.uint8)[None], 256
                )
            self._admit(path, keep + 1)

    def _admit(self, path: Path, count: int) -> None:
        with self._open(path, "r+") as file:
            file["VTKHDF/Steps"].attrs.modify("NSteps", count)

    @contextlib.contextmanager
    def _open(self, path: Path, mode: str) -> Iterator[Any]:
        # The earliest layout has no "being written" flag that a crash would leave set.
        with (
            writing(self._path) if path == self._path else contextlib.nullcontext(),
            transaction(path) as content,
            self._h5py.File(content, mode, libver="earliest") as file,
        ):
            yield file


def _begin(file: Any) -> None:
    file.create_group("masslump").attrs["version"] = _VERSION
    root = file.create_group("VTKHDF")
    root.attrs.update({"Version": (2, 0), "Type": np.bytes_("UnstructuredGrid")})
    root.create_group("Steps").attrs["NSteps"] = 0


def _put(group: Any, name: str, start: int, rows: npt.NDArray, usual: int) -> None:
    """Write rows into a growing array, which gets the `usual` number of them at a time."""
    if name not in group:
        shape = rows.shape[1:]
        # Chunks that divide a frame evenly leave little of it in the last frame's chunk.
        count = -(-usual * rows[0].nbytes // _CHUNK)
        chunks = (-(-usual // count), *shape)
        group.create_dataset(name, (0, *shape), rows.dtype, maxshape=(None, *shape), chunks=chunks)
    array = group[name]
    array.resize(max(len(array), start + len(rows)), axis=0)
    array[start : start + len(rows)] = rows


def _gathered(comm: MPI.Comm, arrays: dict[str, npt.NDArray]) -> Iterator[tuple[str, npt.NDArray]]:
    """Yield all ranks' rows on rank 0, in order and a few at a time. The others yield nothing."""
    for name, array in arrays.items():
        step = _MESSAGE // max(1, array[:1].nbytes)
        mine = [array[start : start + step] for start in range(0, len(array), step)]
        counts = comm.gather(len(mine))
        if counts is None:
            for rows in mine:
                comm.ssend(rows, dest=0)
            continue
        for rank, count in enumerate(counts):
            for i in range(count):
                yield name, comm.recv(source=rank) if rank else mine[i]
