"""The layers of the package, and what it does without DOLFINx."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = "basix_masslump"
#: From the bottom up. A module belongs to the longest of these names that its own begins with.
LAYERS = """
    _types _drafts _installation reference analysis kernel _parallel _cells
    wave._medium wave._systems wave._acquisition wave._stepping wave io lattice meshing adjoint
""".split()
PARALLEL = {"dolfinx", "mpi4py", "petsc4py"}

pytestmark = pytest.mark.serial


@pytest.fixture(scope="module")
def modules():
    """The syntax tree of each module, by the parts of its path in the package."""
    paths = (ROOT / PACKAGE).rglob("*.py")
    return {p.relative_to(ROOT / PACKAGE).with_suffix("").parts: parse(p) for p in paths}


def parse(path):
    return ast.parse(path.read_text(encoding="utf-8"))


def imports(tree):
    """The dotted names that a module imports, wherever in it."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"relative import of {node.module}"
            yield from ((*node.module.split("."), alias.name) for alias in node.names)


def layer(name):
    """The height of a module. The package's own `__init__` stands on `reference`."""
    for start in ".".join(name[:2]), "".join(name[:1]):
        if start in LAYERS:
            return LAYERS.index(start)
    return LAYERS.index("reference")


def offered(tree):
    lists = (n.value for n in tree.body if ast.unparse(n).startswith("__all__ = "))
    return next(map(ast.literal_eval, lists), [])


def import_faults(modules):
    """Yield the imports that run upwards, or past a folder's `__init__`."""
    for module, tree in modules.items():
        here = "/".join(module)
        if module[0] not in [*LAYERS, "__init__"]:
            yield f"{here} has no layer"
        if module[-1] == "__init__" and not ast.get_docstring(tree):
            yield f"{here} does not say what the folder offers"
        for package, *name in imports(tree):
            if package in PARALLEL and layer(module) < LAYERS.index("_parallel"):
                yield f"{here} needs {package}"
            if package != PACKAGE:
                continue
            if layer(name) > layer(module):
                yield f"{here} imports {'.'.join(name)} from above"
            for depth in range(1, len(name)):
                folder = tuple(name[:depth])
                face = modules.get((*folder, "__init__"))
                if module[0] == "adjoint" and folder == ("wave",):
                    continue  # It runs the loop itself, so it may use wave's inner folders.
                if face and folder != module[:depth] and name[depth] not in offered(face):
                    yield f"{here} imports {'.'.join(name)}, which {folder[-1]} does not offer"


def test_imports_run_down_the_layers_and_take_only_what_is_offered(modules):
    assert not list(import_faults(modules))
    assert all((*module[:-1], "__init__") in modules for module in modules)


@pytest.mark.parametrize(
    ("path", "source", "fault"),
    [
        ("wave/_medium/_x", "from basix_masslump.wave._systems import System", "from above"),
        ("wave/_stepping/_x", "def f():\n from basix_masslump import wave", "from above"),
        ("io/_x", "import basix_masslump.meshing", "from above"),
        ("meshing/_x", "from basix_masslump import adjoint", "from above"),
        ("io/_x", "from basix_masslump.wave._systems import System", "wave does not offer"),
        ("adjoint/_x", "from basix_masslump.wave._systems._system import System", "does not offer"),
        ("wave/_x", "from basix_masslump.wave._systems._system import System", "does not offer"),
        ("lattice", "from basix_masslump.reference import contract", "does not offer"),
        ("kernel/_x", "from mpi4py import MPI", "needs mpi4py"),
        ("utils", "", "no layer"),
        ("meshing/__init__", "", "does not say"),
    ],
)
def test_a_faulty_import_is_noticed(modules, path, source, fault):
    faces = {name: tree for name, tree in modules.items() if name[-1] == "__init__"}
    faults = import_faults(faces | {tuple(path.split("/")): ast.parse(source)})
    assert any(line.startswith(path) and fault in line for line in faults)


def foreign_reads(tree):
    """Yield the uses of underscored attributes that the module itself does not define."""
    own, uses = {"_asdict", "_fields", "_replace", "_ElementBase"}, []  # Public in all but name.
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name) | ast.AnnAssign(ast.Name(name)):
                own.add(name)
            case ast.Attribute(ast.Name("self" | "cls"), name, ast.Store()):
                own.add(name)
            case ast.Attribute(ast.Name("self" | "cls") | ast.Call(ast.Name("super"))):
                pass
            case ast.Attribute(_, name):
                uses.append((name, node))
            case ast.Call(ast.Name("getattr" | "hasattr"), [_, ast.Constant(name), *_]):
                uses.append((name, node))
    for name, node in uses:
        if name.startswith("_") and not name.endswith("__") and name not in own:
            yield f"{node.lineno}: {ast.unparse(node)}"


def test_no_module_reads_what_is_private_to_another(modules):
    found = [
        f"{'/'.join(module)}.py:{read}"
        for module, tree in modules.items()
        for read in foreign_reads(tree)
        if not (module == ("_parallel", "_versions") and "_cpp_object" in read)
    ]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("source", "count"),
    [
        ("system._kernel", 1),
        ("self.system._held[0] = f()._x", 2),
        ("getattr(system, '_kernel', None)", 1),
        ("self._a = other._a + self._b + super()._c() + x.__name__", 0),
    ],
)
def test_a_private_read_is_noticed(source, count):
    assert len(list(foreign_reads(ast.parse(source)))) == count


def python(code):
    return subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)


def test_the_demos_use_only_the_public_api():
    for path in (ROOT / "dolfinx_demos").rglob("*.py"):
        for name in imports(parse(path)):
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


@pytest.mark.parametrize("module", ["wave", "lattice", "io", "adjoint"])
def test_the_other_modules_say_how_to_get_dolfinx(module):
    done = python(WITHOUT_DOLFINX + f"import basix_masslump.{module}")
    assert "pip install 'basix-masslump[wheels]'" in done.stderr.splitlines()[-1]


def test_an_unsupported_dolfinx_is_named():
    done = python(
        "from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '0.9.0'\n"
        "import basix_masslump.wave"
    )
    assert "supports DOLFINx 0.11, but DOLFINx 0.9.0 is installed" in done.stderr


def test_an_older_basix_is_named():
    done = python("import basix; basix.__version__ = '0.9.0'; import basix_masslump")
    assert "needs FEniCSx 0.11, but Basix 0.9.0 is installed" in done.stderr


@pytest.mark.parametrize("module", ["dolfinx", "petsc4py.PETSc"])
def test_the_package_starts_no_mpi_and_dolfinx_can_follow_it(module):
    done = python(
        f"import sys, basix_masslump; assert not {PARALLEL} & set(sys.modules)\n"
        f"import {module}; from mpi4py import MPI; print(MPI.COMM_WORLD.allreduce(1))"
    )
    assert (done.returncode, done.stdout) == (0, "1\n"), done.stderr


@pytest.mark.parametrize(
    ("system", "libc", "has_wheel"),
    [
        ("Darwin arm64", "", False),
        ("Linux aarch64", "glibc 2.39", False),
        ("Linux x86_64", "glibc 2.28", False),
        ("Linux x86_64", "", False),
        ("Linux x86_64", "glibc 2.34", True),
    ],
)
def test_the_bootstrap_names_a_route_where_there_is_no_wheel(tmp_path, system, libc, has_wheel):
    for name, answer in ("uname", system), ("getconf", libc):
        (tmp_path / name).write_text(f"#!/bin/sh\n{f'echo {answer}' if answer else 'exit 1'}\n")
        (tmp_path / name).chmod(0o755)
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHON": "false"}
    variables["VENV"] = str(tmp_path / "venv")
    done = subprocess.run(
        ["bash", ROOT / ".ci/bootstrap"], env=variables, capture_output=True, text=True
    )
    assert done.returncode == 1 and not (tmp_path / "venv").exists()
    assert ("needs Python 3.12" if has_wheel else "-f environment.yml") in done.stderr
