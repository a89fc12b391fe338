"""The choice of tags among a file's cell arrays, for formats that have no tags of their own."""

import re
import warnings
from collections.abc import Mapping

import numpy as np
import numpy.typing as npt

from basix_masslump.io._meshes._raw import UNTAGGED, Integers

_USUAL = r"gmsh:physical|medit:ref|CellEntityIds|name_to_read|(.*[ _])?(tag|marker)s?"
_USUAL += r"|(material|mat|region|subdomain|block)[ _-]?(id)?s?"
_BOOKKEEPING = r"gmsh:(geometrical|dim_tags)|vtk.*"
_BLANK = {"gmsh:physical": 0, "CellEntityIds": -1}


def choose_tags(
    arrays: Mapping[str, npt.NDArray], wanted: str | None
) -> tuple[str, Integers] | None:
    """Return the name and values of the array that holds the tags, if there is one.

    That is `wanted`, or else the one with a usual name, or else the only one of integers.
    """
    whole = [
        name
        for name, values in arrays.items()
        if values.size == len(values) and (abs(values) < 2**31).all() and not (values % 1).any()
    ]
    if wanted is None:
        names = [name for name in whole if re.fullmatch(_USUAL, name, re.IGNORECASE)] or [
            name
            for name in whole
            if arrays[name].dtype.kind in "iu" and not re.fullmatch(_BOOKKEEPING, name)
        ]
        if len(names) > 1:
            warnings.warn(
                f"The cell arrays {names} could each be the mesh's tags, so none is read. "
                "Choose one with read_mesh(..., tag_array=name).",
                stacklevel=2,
            )
        if len(names) != 1:
            return None
        wanted = names[0]
    elif wanted not in whole:
        raise ValueError(f"it has no cell array {wanted!r} of whole numbers, only {whole}.")
    tags = arrays[wanted].ravel().astype(np.int64)
    return wanted, np.where(tags == _BLANK.get(wanted, UNTAGGED), UNTAGGED, tags)
