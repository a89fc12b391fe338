"""Small versions of the benchmarks, each against its reference."""

import sys

import demo_acoustic_convergence
import demo_elastic_point_force
import demo_lamb
import demo_loh1
import demo_transducer
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from basix_masslump import io, lattice, wave
from helpers.demos import run
from support.convergence import ELEMENTS, rate
from support.gmsh_meshes import unstructured_box
from support.measurements import fitted_rate, relative_error


@pytest.mark.serial
def test_sampled_material_keeps_the_order_and_frozen_material_loses_it(comm):
    meshes = [lattice.create_box(comm, [(-1,) * 3, (1,) * 3], 2 / n) for n in (8, 10)]
    sampled, frozen = (
        [demo_acoustic_convergence.simulate(mesh, ELEMENTS["4n65"], kernel) for mesh in meshes]
        for kernel in ("fast", "exact")
    )
    assert rate(sampled) > 5
    assert rate(frozen) == pytest.approx(2, abs=0.3)
    assert frozen[-1].error > 10 * sampled[-1].error


@pytest.mark.gmsh
@pytest.mark.serial
def test_the_acoustic_error_is_near_the_papers_fit(folder):
    arguments = "--elements 3n32 --sizes 0.24"
    results = run(demo_acoustic_convergence, arguments, folder, "acoustic_convergence.png")
    (sampled,), (frozen,) = results["3n32", "fast"], results["3n32", "exact"]
    assert sampled.error == pytest.approx(1.9e3 * sampled.nodes ** (-4.1 / 3), rel=0.5)
    assert frozen.error == pytest.approx(2.8 * frozen.nodes ** (-2.1 / 3), rel=0.5)


def test_a_gmsh_that_cannot_load_says_what_to_install(comm, monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(SystemExit, match=r"pip install gmsh.*libglu1-mesa"):
        unstructured_box(comm, [(0, 0, 0), (1, 1, 1)], 0.5)


@pytest.mark.serial
def test_elastic_point_force_is_as_accurate_with_every_rule(folder):
    arguments = "--elements 3n32 --cubes 9"
    results = run(demo_elastic_point_force, arguments, folder, "elastic_point_force.png")
    own, exact, general = (results["3n32", kind][0].error for kind in ("own", "exact", "general"))
    assert own < 0.12
    assert own == pytest.approx(exact, rel=0.25)
    assert general == pytest.approx(exact, rel=0.25)


@pytest.mark.serial
def test_lamb(folder):
    assert run(demo_lamb, "--offset 400 --size 85", folder, "lamb.png") < 0.08


@pytest.mark.serial
def test_transducer(folder):
    assert run(demo_transducer, "--frequency 0.5 --size 1.2", folder, "transducer.png") < 0.02


@pytest.mark.serial
def test_loh1(data, folder):
    reference = data / "references" / "loh1.csv"
    coarse = ["--degree=2", "--size=1000"]
    misfits = demo_loh1.main([*coarse, f"--reference={reference}", f"--output={folder}"])
    assert misfits["smoothed"] < misfits["unsmoothed"]
    assert misfits["exact, band-passed"] == pytest.approx(misfits["band-passed"], rel=0.05)
    # This mesh resolves half a hertz.
    ours = io.read_traces(folder / "loh1.npz").resample(0.02)
    times, values = demo_loh1.read_reference(reference)
    theirs = wave.Traces(times, ours.points, values[None]).resample(0.02)
    slow = [traces.lowpass(0.5).values[..., :400] for traces in (ours, theirs)]
    assert relative_error(*slow) < 0.3


@pytest.mark.serial
@pytest.mark.parametrize("case", ["loh1", "loh3"])
def test_wavenumber_integration_has_the_shape_of_the_published_seismogram(data, case):
    times, theirs = demo_loh1.read_reference(data / "references" / f"{case}.csv")
    ours = demo_loh1.exact(times, lossy=case == "loh3")
    ours, theirs = (demo_loh1.band_passed(times, values) for values in (ours, theirs))
    columns = np.column_stack([theirs.ravel(), np.gradient(theirs, axis=1).ravel()])
    factor, shift = fit = np.linalg.lstsq(columns, ours.ravel())[0]
    # The published ones are good to 2 %, but for the size of LOH.3: see docs/verification.md.
    assert relative_error(columns @ fit, ours.ravel()) < 0.02 and abs(shift) < 0.5
    assert factor == pytest.approx(1, abs=0.02 if case == "loh1" else 0.05)


@pytest.mark.serial
@pytest.mark.parametrize("rows", ["0,1\n1,2", "0,1,2,3", "0,1,2,3\n1,1,2,3\n3,1,2,3", "a,b,c,d"])
def test_loh1_refuses_a_bad_reference_before_it_runs(folder, capsys, rows):
    (folder / "bad.csv").write_text("t,x,y,z\n" + rows)
    with pytest.raises(SystemExit):
        demo_loh1.main(["--reference", str(folder / "bad.csv")])
    assert "cannot use" in capsys.readouterr().err


@pytest.mark.serial
@given(st.floats(1, 6), st.floats(1e-3, 1e5))
def test_the_fit_recovers_a_power_law(order, constant):
    nodes = np.array([1e3, 2e4, 5e5])
    assert fitted_rate(nodes, constant * nodes ** (-order / 3)) == pytest.approx(order)
