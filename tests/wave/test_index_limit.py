"""Spaces with more unknowns than PETSc's integers count, by way of integers that are too short."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl

import basix_masslump as ml
from basix_masslump import io, wave
from basix_masslump._parallel import _petsc
from helpers.systems import boundary, mismatch, space, uniform

CURE = r"8 bits here and cannot number 482 unknowns.*--with-64-bit-indices"


@pytest.fixture(scope="module")
def V():
    return space(2, 2, 6, vector=True, transform=lambda x: x**1.5)


@pytest.fixture
def shorten(monkeypatch):
    """Leave the package a PETSc with integers of 8 bits, of which no object can be made."""
    return lambda: monkeypatch.setattr(_petsc, "PETSc", SimpleNamespace(IntType=np.int8))


@pytest.mark.filterwarnings("ignore::UserWarning")  # The mesh is too coarse, and cuts the shore.
@pytest.mark.parametrize("fluid", [False, True])
def test_the_fused_loop_needs_no_petsc(V, folder, shorten, fluid):
    def everything():
        options = {"absorbing": boundary(V.mesh), "attenuation": wave.Attenuation((1, 4), q=30)}
        options["pml"] = wave.PML([(-1, -1), (0.7, 2)], 2)
        build = wave.elastoacoustic if fluid else wave.elastic
        system = build(V, density=1, vp=2, vs=lambda x: 1.0 - fluid * (x[1] > 0.7), **options)
        source = wave.PointSource(system, (0.4, 0.4), wave.Ricker(2, delay=0.05), amplitude=(1, 0))
        first, second = (
            wave.Dablain(system, (0, 0.1), sources=[source], local_steps=True) for _ in range(2)
        )
        first.run(wave.Receivers(system, [(0.5, 0.45)]), until=0.05)
        io.write_checkpoint(folder / "run", first)
        io.read_checkpoint(folder / "run", second)
        traces, figures = second.run(), wave.survey(system)
        return traces.values, second.velocity().x.array, second.energy(), figures.dt

    expected = everything()
    shorten()
    for found, true in zip(everything(), expected):
        assert mismatch(found, true) == 0


def test_what_needs_petsc_names_the_cure(V, shorten):
    shorten()
    system = uniform(V)
    for name in "mass", "stiffness", "damping":
        with pytest.raises(OverflowError, match=f"system.{name} needs PETSc.*{CURE}"):
            getattr(system, name)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    m = ufl.inner(u, v) * ml.dx_mass(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ml.dx_stiffness(V)
    with pytest.raises(OverflowError, match=f"damping that couples nodes.*{CURE}"):
        wave.from_forms(m, a, damping=a)
    with pytest.raises(OverflowError, match=CURE):
        wave.Dablain(wave.from_forms(m, a, kernel="forms"), (0, 1))


def test_global_numbers_do_not_wrap_with_long_integers(monkeypatch):
    monkeypatch.setattr(_petsc, "PETSc", SimpleNamespace(IntType=np.int64))
    monkeypatch.setattr(_petsc, "first_owned", lambda V: 2**32)
    assert _petsc.global_entries(None, np.int32([0, 5])).tolist() == [2**32, 2**32 + 5]
