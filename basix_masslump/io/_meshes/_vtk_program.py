"""A program that copies the pieces of a file from one of VTK's readers into a NumPy archive.

It runs in a process of its own, because those readers crash on some damaged files. Its arguments
are the module, the reader, the file, the number of pieces and the archive.
"""

import importlib
import re
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np


def _vtk(module: str) -> Any:
    return importlib.import_module(f"vtkmodules.{module}")


def _main(module: str, name: str, path: str, count: str, archive: str) -> None:
    core = _vtk("vtkCommonCore")
    window = core.vtkStringOutputWindow()
    core.vtkOutputWindow.SetInstance(window)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    reader = getattr(_vtk(module), name)()
    arrays: dict[str, Any] = {}
    reader.SetFileName(path)
    if module == "vtkIOLegacy":
        for kind in ("Scalars", "Vectors", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
    for piece in range(int(count)):
        reader.UpdatePiece(piece, int(count), 0)
        # VTK complains, and goes on with half a mesh.
        if lines := [line for line in window.GetOutput().splitlines() if line.strip()]:
            sys.exit(re.sub(r".*\(0x\w+\): ", "", lines[:2][-1]))
        for number, data in enumerate(_leaves(reader.GetOutputDataObject(0))):
            arrays |= {f"{piece}.{number}/{key}": values for key, values in _arrays(data)}
    np.savez(archive, **arrays)


def _leaves(data: Any) -> Iterator[Any]:
    if data.IsA("vtkCompositeDataSet"):
        leaves = data.NewIterator()
        leaves.InitTraversal()
        while not leaves.IsDoneWithTraversal():
            yield from _leaves(leaves.GetCurrentDataObject())
            leaves.GoToNextItem()
    elif data.GetNumberOfCells():
        yield data


def _arrays(data: Any) -> Iterator[tuple[str, Any]]:
    def array(values: Any) -> np.ndarray:
        return _vtk("util.numpy_support").vtk_to_numpy(values).copy()

    unstructured = _vtk("vtkFiltersCore").vtkAppendFilter()
    unstructured.AddInputData(data)
    unstructured.Update()
    grid = unstructured.GetOutput()
    try:
        types = array(grid.GetCellTypes())
    except TypeError:  # Before VTK 9.6.
        types = array(grid.GetCellTypesArray())
    _, first, kinds = np.unique(types, return_index=True, return_inverse=True)
    yield "points", array(grid.GetPoints().GetData())
    yield "offsets", array(grid.GetCells().GetOffsetsArray())
    yield "nodes", array(grid.GetCells().GetConnectivityArray())
    yield "kinds", kinds
    yield "names", [grid.GetCell(cell).GetClassName() for cell in first]
    for field in map(grid.GetCellData().GetArray, range(grid.GetCellData().GetNumberOfArrays())):
        if field is not None and field.GetName():
            yield f"cell/{field.GetName()}", array(field)


if __name__ == "__main__":
    _main(*sys.argv[1:])
