"""The layers of the package, and what it does without DOLFINx."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = "_types _drafts reference analysis kernel _parallel _cells wave lattice io".split()
PARALLEL = {"dolfinx", "mpi4py", "petsc4py"}

pytestmark = pytest.mark.serial


def imports(path):
    """The dotted names that a file imports, wherever in the file."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def python(code):
    return subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_down_the_layers(layer):
    package = ROOT / "basix_masslump"
    files = [*package.glob(f"{layer}/*.py"), *package.glob(f"{layer}.py")]
    assert files
    for path in files:
        for name in imports(path):
            if name[0] == "basix_masslump":
                assert name[1] in LAYERS[: LAYERS.index(layer) + 1], f"{path} imports {name}"
            if LAYERS.index(layer) < LAYERS.index("_parallel"):
                assert name[0] not in PARALLEL, f"{path} imports {name}"


def test_the_demos_use_only_the_public_api():
    for path in (ROOT / "dolfinx_demos").rglob("*.py"):
        for name in imports(path):
            if name[0] == "basix_masslump":
                assert not any(part.startswith("_") for part in name), f"{path} imports {name}"
        assert not re.search(r"\b(system|stepper|ml|wave|io)\._[a-z]", path.read_text()), path


WITHOUT_DOLFINX = f"import sys; sys.modules.update(dict.fromkeys({sorted(PARALLEL)}))\n"


def test_elements_and_analysis_need_no_dolfinx():
    done = python(
        WITHOUT_DOLFINX + "import basix_masslump as ml; from basix_masslump import analysis\n"
        "print(ml.element('tetrahedron', 3).dim, analysis.check('tetrahedron', 3).failed)"
    )
    assert done.stdout.strip() == "32 ()", done.stderr


@pytest.mark.parametrize("module", ["wave", "lattice", "io"])
def test_the_other_modules_say_how_to_get_dolfinx(module):
    done = python(WITHOUT_DOLFINX + f"import basix_masslump.{module}")
    assert "pip install 'basix-masslump[wheels]'" in done.stderr.splitlines()[-1]


def test_an_unsupported_dolfinx_is_named():
    done = python(
        "from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '0.9.0'\n"
        "import basix_masslump.wave"
    )
    assert "supports DOLFINx 0.11, but DOLFINx 0.9.0 is installed" in done.stderr
