"""Checkpoints, in the format that docs/files.md describes."""

import json
import math
import os
import struct
import zlib
from typing import Any, BinaryIO

import numpy as np

from basix_masslump import wave
from basix_masslump._drafts import PathLike, as_path, create_draft, publish, writing
from basix_masslump._parallel import InputOrder, collective_errors, mesh_digest, values_digest
from basix_masslump.io._files import reading, require_version
from basix_masslump.reference import definition_of

_MAGIC = b"MASSLUMP"
_VERSION = 1
_PREFIX = struct.Struct("<8sIII")  # Magic, version, length of the header, its CRC-32.
_REAL = np.dtype("<f8")


def write_checkpoint(path: PathLike, stepper: "wave.Dablain") -> None:
    """Save the state of a run, with its traces so far, in one file. Collective.

    Each rank writes an equal share. An earlier checkpoint is replaced only when the new one is
    complete on disk, so a kill or a full disk loses nothing. Missing folders are created.

    Raises:
        OSError: On every rank, if the file cannot be written.
    """
    V, state = stepper.system.function_space, stepper.state
    comm, block = V.mesh.comm, V.dofmap.index_map_bs
    order = InputOrder(V)
    fields = order.sort(np.column_stack([state.u, state.increment]).reshape(-1, 2 * block))
    first = 2 * block * order.start
    header = _describe(stepper) | {
        "start": float(state.start),
        "dt": float(state.dt),
        "step": int(state.step),
        "fields_digest": values_digest(comm, fields, first),
        "traces": None,
    }
    draft, offset = None, 0
    try:
        with collective_errors(comm), writing(path):
            if comm.rank == 0:
                # One fixed name: a writer that was killed leaves at most one draft behind.
                draft = create_draft(path, "partial")
                offset = draft.write_bytes(_head(header, state.traces))
        name, offset = comm.bcast((draft, offset))
        with collective_errors(comm), writing(path), open(name, "rb+") as file:
            file.seek(offset + _REAL.itemsize * first)
            file.write(fields.astype(_REAL, copy=False).ravel().data)
            file.flush()
            os.fsync(file.fileno())
        with collective_errors(comm), writing(path):
            if draft:
                publish(draft, path)
    finally:
        if draft:
            draft.unlink(missing_ok=True)


def read_checkpoint(path: PathLike, stepper: "wave.Dablain") -> None:
    """Restore a run into a stepper, on any number of ranks. Collective.

    The stepper must have the mesh, element, shape and time order of the one that was saved. It
    adopts the stored field, time, time step and traces, and keeps its own system, sources and end
    time, so a later end time extends the run. After an error the stepper is as it was.

    Raises:
        OSError: On every rank, if the file cannot be opened.
        ValueError: On every rank, if it is damaged, of a newer format, or from another problem.
    """
    V = stepper.system.function_space
    comm, block = V.mesh.comm, V.dofmap.index_map_bs
    ours, order = _describe(stepper), InputOrder(V)
    first = 2 * block * order.start
    with collective_errors(comm), reading(path, "a checkpoint"), open(as_path(path), "rb") as file:
        header, traces = _read_head(file)
        _compare(header, ours)
        file.seek(_REAL.itemsize * first, os.SEEK_CUR)
        data = file.read(_REAL.itemsize * 2 * block * order.count)
        fields = np.frombuffer(data, _REAL).astype(float, copy=False).reshape(-1, 2 * block)
    digest = values_digest(comm, fields, first)
    with collective_errors(comm), reading(path, "a checkpoint"):
        if digest != header["fields_digest"]:
            raise ValueError("the file is corrupt: the field does not match its checksum.")
    u, increment = order.unsort(fields).reshape(-1, 2).T.copy()
    try:
        stepper.state = wave.State(
            header["start"], header["dt"], header["step"], u, increment, traces
        )
    except ValueError as error:
        raise ValueError(f"Cannot resume from '{path}': {error}") from error


def _describe(stepper: "wave.Dablain") -> dict[str, Any]:
    """Return what a checkpoint and a stepper must have in common. Collective."""
    V = stepper.system.function_space
    mesh = V.mesh
    parts = _parts(V.ufl_element())
    return {
        "cell": mesh.topology.cell_name(),
        "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
        "mesh_digest": mesh_digest(mesh),
        "element": [_name(part) for part in parts],
        "shape": [list(part.reference_value_shape) for part in parts],
        "nodes": [x for part in parts for x in part.basix_element.points.ravel().tolist()],
        "unknowns": V.dofmap.index_map.size_global * V.dofmap.index_map_bs,
        "order": int(stepper.order),
    }


def _parts(element: Any) -> list[Any]:
    if element.is_mixed:
        return [part for sub in element.sub_elements for part in _parts(sub)]
    return [element]


def _name(element: Any) -> str:
    try:
        return definition_of(element).name
    except ValueError:  # A user's own forms may lump another element.
        return f"{'D' * element.discontinuous}{element.family_name}{element.degree}"


def _compare(stored: dict[str, Any], ours: dict[str, Any]) -> None:
    def require(key: str, cause: str) -> None:
        if stored[key] != ours[key]:
            there, here = (
                " + ".join(str(tuple(v) if isinstance(v, list) else v) for v in value)
                if isinstance(value, list)
                else value
                for value in (stored[key], ours[key])
            )
            raise ValueError(f"it is from {cause.format(there)}, but the stepper has {here}.")

    require("cell", "another mesh, with the cell {}")
    require("cells", "another mesh, of {} cells")
    if stored["mesh_digest"] != ours["mesh_digest"]:
        raise ValueError(
            "it is from another mesh, with as many cells but other coordinates, precision or "
            "numbering. Use the mesh of the first run."
        )
    require("element", "another element, {}")
    require("shape", "a field of another shape, {}")
    nodes = stored["nodes"], ours["nodes"]
    if len(nodes[0]) != len(nodes[1]) or not np.allclose(*nodes, rtol=0, atol=1e-6):
        raise ValueError("it is from another element, of the same name but with other nodes.")
    require("unknowns", "another mesh or space, with {} unknowns")
    require("order", "another time order, {}")


def _head(header: dict[str, Any], traces: wave.Traces | None) -> bytes:
    """Return everything that comes before the field."""
    data = b""
    if traces is not None:
        arrays = (traces.times, traces.points, traces.values)
        data = b"".join(array.astype(_REAL, copy=False).tobytes() for array in arrays)
        shapes = [array.shape for array in arrays]
        header = header | {"traces": {"shapes": shapes, "crc32": zlib.crc32(data)}}
    text = json.dumps(header).encode()
    return _PREFIX.pack(_MAGIC, _VERSION, len(text), zlib.crc32(text)) + text + data


def _read_head(file: BinaryIO) -> tuple[dict[str, Any], wave.Traces | None]:
    """Read and verify everything that comes before the field, and the file's length."""
    size, prefix = os.fstat(file.fileno()).st_size, file.read(_PREFIX.size)
    if not _MAGIC.startswith(prefix[: len(_MAGIC)]):
        raise ValueError("it is not a checkpoint of basix_masslump, or its start is corrupt.")
    if len(prefix) < _PREFIX.size:
        raise ValueError(f"the file is truncated: it has only {size} bytes.")
    _, version, length, crc = _PREFIX.unpack(prefix)
    require_version(version, _VERSION)
    if _PREFIX.size + length > size:
        raise ValueError("the file is truncated or corrupt: it ends inside its header.")
    text = file.read(length)
    if zlib.crc32(text) != crc:
        raise ValueError("the file is corrupt: the header does not match its checksum.")
    header = json.loads(text)
    shapes = header["traces"]["shapes"] if header["traces"] else []
    counts = [math.prod(shape) for shape in shapes]
    expected = file.tell() + _REAL.itemsize * (sum(counts) + 2 * header["unknowns"])
    if size != expected:
        fault = "truncated" if size < expected else "corrupt"
        raise ValueError(f"the file is {fault}: it has {size} bytes instead of {expected}.")
    if not shapes:
        return header, None
    data = file.read(_REAL.itemsize * sum(counts))
    if zlib.crc32(data) != header["traces"]["crc32"]:
        raise ValueError("the file is corrupt: the traces do not match their checksum.")
    arrays = np.split(np.frombuffer(data, _REAL).astype(float), np.cumsum(counts)[:-1])
    return header, wave.Traces(*map(np.reshape, arrays, shapes))
