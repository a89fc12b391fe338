"""Programs and files from earlier releases keep working.

Each folder here was written by its release, through helpers/released.py. Never write one again.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict, Unpack

import numpy as np
import pytest
from dolfinx import fem

import basix_masslump as ml
from basix_masslump import analysis, io, lattice, wave
from helpers.released import breaks, describe, flags, marine_shot, package_api, shot

ROOT = Path(__file__).parents[2]


@pytest.fixture(params=sorted(Path(__file__).parent.glob("[0-9]*")), ids=lambda path: path.name)
def release(request):
    return request.param


def assert_close(traces, expected, tolerance):
    assert np.allclose(traces.times, expected.times, rtol=0, atol=1e-12)
    assert np.allclose(traces.points, expected.points, rtol=0, atol=tolerance)
    assert traces.values.shape == expected.values.shape
    assert abs(traces.values - expected.values).max() <= tolerance * abs(expected.values).max()


@pytest.mark.serial
def test_no_name_argument_default_or_attribute_has_changed(release, folder):
    assert not list(breaks(json.loads((release / "api.json").read_text()), package_api(folder)))


@pytest.mark.serial
def test_the_demos_keep_their_paths_and_flags(release):
    old = json.loads((release / "demos.json").read_text())
    assert not list(breaks(old, {path: flags(ROOT / path) for path in old}))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("equation", "shape", "materials"),
    [
        (wave.scalar, None, {"modulus": lambda x: 1 + x[0]}),
        (wave.acoustic, None, {"speed": lambda x: 1 + x[0]}),
        (wave.elastic, (2,), {"vp": lambda x: 2 + x[0], "vs": 1}),
        (wave.anisotropic, (2,), {"voigt": np.eye(3)}),
    ],
)
def test_the_options_keep_the_defaults_that_no_signature_shows(comm, equation, shape, materials):
    mesh = lattice.create_rectangle(comm, [(0, 0), (1, 1)], 0.5)
    V = fem.functionspace(mesh, ml.element("triangle", 3, shape=shape))
    defaults = {"bcs": (), "kernel": "fast"}
    defaults |= dict.fromkeys(["absorbing", "damping", "rule", "dtype"])
    products = []
    for options in {}, defaults:
        system = equation(V, density=1, **materials, **options)
        assert system.bcs == () and system.damping is None
        x, y = system.stiffness.createVecs()
        x.array[:] = np.sin(np.arange(x.size))
        system.stiffness.mult(x, y)
        products.append(y.array.copy())
    assert np.array_equal(*products)  # Another kernel or precision would differ in round-off.


class Options(TypedDict, total=False):
    fast: bool


def before(a, b=1, *, c=2, **options: Unpack[Options]): ...


@pytest.mark.serial
@pytest.mark.parametrize(
    ("after", "complaint"),
    [
        (before, None),
        (lambda a=0, b=1, c=2, *, fast=True, new=3: 0, None),
        (lambda a, b=1, *, c=2, **options: 0, "has lost fast"),
        (lambda x, b=1, *, c=2, fast=True: 0, "has lost a"),
        (lambda a, b=1, *, c=3, fast=True: 0, "default of c is 3, not 2"),
        (lambda a, b, *, c=2, fast=True: 0, "now requires b"),
        (lambda a, b=1, *, c=2, fast=True, new: 0, "now requires new"),
        (lambda a, new=0, b=1, *, c=2, fast=True: 0, "place of b is 2, not 1"),
        (lambda a, *, b=1, c=2, fast=True: 0, "place of b is None"),
        (lambda a, /, b=1, *, c=2, fast=True: 0, "by name of a"),
        (3, "changed its kind"),
    ],
)
def test_the_check_notices_a_changed_function(after, complaint):
    found = "\n".join(breaks(describe("f", before), describe("f", after)))
    assert complaint in found if complaint else not found


@pytest.mark.serial
def test_the_check_notices_lost_members():
    @dataclass
    class Before:
        field: int
        state = property(id, id)

        def __post_init__(self):
            self.made = 1

        def __len__(self): ...

    class After:
        state = property(id)

        def __init__(self, field): ...

    found = set(breaks(describe("C", Before, Before(1)), describe("C", After, After(1))))
    assert found == {f"C.{name} is gone" for name in ("field", "made", "state =", "__len__")}


@pytest.mark.serial
@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("'--degree'", "'--order'", "has lost --degree"),
        ("default=4", "default=3", "default of --degree is 3"),
        ("(3, 4)", "(4, 5)", "fewer choices"),
    ],
)
def test_the_check_notices_a_changed_flag(tmp_path, old, new, complaint):
    text = (
        "import argparse; parser = argparse.ArgumentParser()\n"
        "parser.add_argument('--degree', choices=(3, 4), default=4); parser.parse_args()"
    )
    versions = []
    for source in text, text.replace(old, new):
        (tmp_path / "demo.py").write_text(source)
        versions.append({"demo": flags(tmp_path / "demo.py")})
    assert complaint in "\n".join(breaks(*versions))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("resumed", [True, False], ids=["resumed", "from the start"])
def test_a_run_gives_the_values_of_the_release(release, comm, dim, resumed):
    expected = io.read_traces(release / f"shot_{dim}d.npz")
    stepper, receivers = shot(comm, dim)
    if resumed:
        io.read_checkpoint(release / f"shot_{dim}d.ckpt", stepper)
        assert stepper.step == 60 and np.array_equal(
            stepper.traces.values, expected.values[..., :61]
        )
    assert_close(stepper.run(None if resumed else receivers), expected, 1e-11)


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("*/marine.ckpt")), ids=lambda path: path.parent.name
)
def test_a_run_with_memory_and_a_fluid_resumes(path, comm):
    stepper, _ = marine_shot(comm)
    io.read_checkpoint(path, stepper)
    stored = [io.read_traces(path.with_suffix(suffix)) for suffix in (".csv", ".npz")]
    assert [each.quantity for each in stored] == ["pressure", "strain"]
    assert list(stored[0].names) == ["H1"] and np.allclose(stored[1].source, (0.7, 0.8))
    for traces, expected in zip(stepper.run(), stored, strict=True):
        assert_close(traces, expected, 1e-10)


@pytest.mark.serial
def test_the_trace_files_open(release):
    traces, expected = (io.read_traces(release / f"shot_2d.{s}") for s in ("csv", "npz"))
    assert expected.values.shape == (2, 2, 101)
    assert_close(traces, expected, 0)


@pytest.mark.serial
def test_the_rule_file_opens(release):
    assert analysis.load_rule(release / "rule.txt") == ml.stiffness_rule("tetrahedron", 2)
