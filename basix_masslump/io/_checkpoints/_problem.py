"""What tells the problem of a checkpoint from other problems."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from basix_masslump import wave
from basix_masslump._parallel import mesh_digest
from basix_masslump.reference import definition_of

SAME_PHYSICS = "Build the system with the fluid, attenuation and PML of the first run."


def describe(
    stepper: "wave.Dablain", memory: Mapping[str, Any], by_position: bool
) -> dict[str, Any]:
    """Return what a checkpoint and a stepper must have in common. Collective."""
    V = stepper.system.function_space
    mesh = V.mesh
    parts = _parts(V.ufl_element())
    return {
        "cell": mesh.topology.cell_name(),
        "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
        "mesh_digest": mesh_digest(mesh, by_position=by_position),
        "element": [_name(part) for part in parts],
        "shape": [list(part.reference_value_shape) for part in parts],
        "nodes": [x for part in parts for x in part.basix_element.points.ravel().tolist()],
        "unknowns": V.dofmap.index_map.size_global * V.dofmap.index_map_bs,
        "order": int(stepper.order),
        "by_position": by_position,
        "memory": {name: memory[name].where for name in sorted(memory)},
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


def compare(stored: dict[str, Any], ours: dict[str, Any]) -> None:
    """Refuse the header of another problem, and name the first difference. Local."""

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
    if stored["memory"] != ours["memory"]:
        there, here = (", ".join(map(repr, x["memory"])) or "nothing" for x in (stored, ours))
        raise ValueError(
            f"it is from other physics: beside the field it has {there}, but the stepper has "
            f"{here}. {SAME_PHYSICS}"
        )
