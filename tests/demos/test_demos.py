"""The demos that show the way in: one page, the elliptic problem, the shot and the basin."""

import importlib
import xml.etree.ElementTree as ET
from pathlib import Path

from mpi4py import MPI

import demo_basin_2d
import demo_elastic_shot
import demo_elliptic
import demo_one_page
import numpy as np
import pytest
from dolfinx import fem

from basix_masslump import io, wave
from helpers.demos import is_picture, run
from helpers.meshes import shuffled_box
from helpers.systems import mismatch
from support.measurements import relative_error

DEMOS = Path(demo_one_page.__file__).parent


@pytest.mark.serial
@pytest.mark.parametrize("name", sorted(path.stem for path in DEMOS.glob("demo_*.py")))
def test_every_demo_has_help(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        importlib.import_module(name).main(["--help"])
    assert "--output" in capsys.readouterr().out


def test_the_one_page_method_agrees_with_wave():
    assert "wave" not in vars(demo_one_page)
    u, dt = demo_one_page.solve(shuffled_box(3, 3), 3, 0.2)
    V = u.function_space
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1)), V)
    system = wave.scalar(V, density=lambda x: 1 + x[0], modulus=lambda x: 1 + 2 * x[1], bcs=[bc])
    stepper = wave.Dablain(system, (0, 0.2), order=2, dt=dt, u0=demo_one_page.pulse)
    stepper.run()
    # The page leaves FFCx to round its tables at 1e-9, and callables are sampled 1e-9 inside.
    assert mismatch(u.x.array, stepper.u.x.array) < 1e-7


@pytest.mark.serial
@pytest.mark.parametrize(
    ("cell", "degree", "counts", "bound"),
    [
        ("tetrahedron", 2, (6, 9), 6e-4),
        ("tetrahedron", 3, (4, 6), 1.5e-4),
        ("triangle", 4, (4, 8), 2e-6),
    ],
)
def test_the_elliptic_problem_converges_with_orders_p_and_p_plus_1(cell, degree, counts, bound):
    coarse, fine = np.array([demo_elliptic.errors(cell, degree, n) for n in counts])
    rates = np.log(coarse / fine) / np.log(counts[1] / counts[0])
    assert rates == pytest.approx([degree, degree + 1], abs=0.25)
    assert fine[1] < bound


@pytest.mark.serial
@pytest.mark.parametrize(
    ("demo", "arguments", "picture"),
    [
        (demo_one_page, "--cubes 3", "one_page.png"),
        (demo_elliptic, "--cell triangle --degrees 4", "elliptic.png"),
        (demo_basin_2d, "--size 400 --frequency 2 --moment 1 --end 1.5", "basin.png"),
    ],
)
def test_a_demo_draws_its_picture(folder, demo, arguments, picture):
    run(demo, arguments, folder, picture)


def test_the_shot_on_a_real_mesh_is_the_same_with_forms_and_on_one_rank(data, comm):
    def traces(comm, kernel):
        mesh = io.read_mesh(data / "meshes" / "crust_3d.msh", comm).mesh
        arguments = ["--frequency=1", "--end=2", f"--kernel={kernel}"]
        return demo_elastic_shot.shoot(mesh, demo_elastic_shot.parse(arguments)).values

    if comm.size == 1:
        expected = traces(comm, "forms")
    else:
        expected = comm.bcast(traces(MPI.COMM_SELF, "fast") if comm.rank == 0 else None)
    assert np.abs(expected).max() > 1e-6, "the wave has not reached the receivers"
    assert relative_error(traces(comm, "fast"), expected) < 1e-9


@pytest.mark.serial
def test_the_shot_resumes_from_its_checkpoint(folder):
    def shoot(name, *arguments):
        common = ["--size=1200", "--degree=2", "--frequency=1", f"--output={folder / name}"]
        demo_elastic_shot.main([*common, *arguments])
        assert is_picture(folder / name / "elastic_shot.png")
        return io.read_traces(folder / name / "elastic_shot.npz")

    files = [f"--checkpoint={folder / 'run.ckpt'}", f"--snapshots={folder / 'field.pvd'}"]
    first = shoot("first", "--end=2", *files)
    longer = shoot("longer", "--end=4", *files)
    assert longer.times[-1] >= 4
    assert np.array_equal(longer.values[..., : len(first.times)], first.values)
    frames = [
        float(entry.get("timestep")) for entry in ET.parse(folder / "field.pvd").iter("DataSet")
    ]
    assert frames == sorted(set(frames))
    assert frames[0] < 1 and frames[-1] >= 4


def test_the_shot_names_a_mesh_that_it_cannot_read(folder, comm):
    with pytest.raises(SystemExit, match=r"nowhere\.msh" if comm.rank == 0 else "1"):
        demo_elastic_shot.main([f"--mesh={folder / 'nowhere.msh'}", f"--output={folder}"])
