"""Print what pip must add to this environment for the package and the extras named as arguments.

Beside the user's own DOLFINx, the FEniCS packages are left out and the packages that it was built
against are pinned, so that nothing installed later hides them.
"""

import re
import sys
import tomllib
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


def requirements(extra: str) -> Iterator[str]:
    """Yield an extra's requirements, with the extras that it includes."""
    for requirement in PROJECT["optional-dependencies"][extra]:
        if included := re.fullmatch(rf"{PROJECT['name']}\[(.*)\]", requirement):
            for name in included[1].split(","):
                yield from requirements(name)
        else:
            yield requirement


def main(extras: list[str]) -> None:
    """Print one requirement per line."""
    lines = PROJECT["dependencies"] + [line for extra in extras for line in requirements(extra)]
    if "wheels" not in extras:
        lines = [line for line in lines if not line.startswith("fenics-")] + ["setuptools"]
        for name in ("mpi4py", "numpy", "petsc4py"):
            lines += [f"{name}=={found.version}" for found in metadata.distributions(name=name)][:1]
    print("\n".join(lines))


if __name__ == "__main__":
    main(sys.argv[1:])
