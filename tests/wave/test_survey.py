import tracemalloc

import numpy as np
import pytest

from basix_masslump import analysis, lattice, wave
from helpers.meshes import box_arrays, from_arrays
from helpers.systems import largest, space, uniform


def test_the_survey_points_at_a_squeezed_cell(comm):
    points, cells = box_arrays(3, 4, jitter=0)
    moved = np.flatnonzero((points == 0.5).all(axis=1))
    points[moved, 0] += 0.24
    V = space(mesh=from_arrays(comm, points, cells), vector=True)
    system = uniform(V)
    report = wave.survey(system)
    assert (report.cells, report.unknowns) == (384, 3 * V.dofmap.index_map.size_global)
    assert report.dt == pytest.approx(0.99 * wave.stable_step(system), rel=1e-3)
    assert report.limiting_steps[0] == pytest.approx(report.dt)
    volumes = np.abs(np.linalg.det(np.diff(points[cells], axis=1)))
    squeezed = points[cells[volumes < 0.05 * np.median(volumes)]].mean(axis=1)
    assert np.abs(report.limiting_points[0] - squeezed).max(axis=1).min() < 1e-12
    assert largest(report.cell_steps.x.array) > 10 * report.dt
    assert f"{report.unknowns:,}" in str(report) and f"({report.limiting_points[0, 0]:g}" in str(
        report
    )


def test_the_limiting_cells_follow_the_wave_speed():
    def speed(x):
        return np.where((x[0] > 0.75) & (x[1] > 0.75), 5, 1)

    V = space(2, 2, 4, jitter=0)
    report = wave.survey(wave.scalar(V, density=3, modulus=lambda x: 3 * speed(x) ** 2))
    assert (report.limiting_points[:2] > 0.75).all()
    centres = report.cell_steps.function_space.tabulate_dof_coordinates().T
    ratios = report.cell_steps.x.array * speed(centres) / wave.survey(uniform(V)).cell_steps.x.array
    assert largest(ratios) == pytest.approx(1 / largest(1 / ratios))


def test_a_wave_at_the_resolved_frequency_has_about_the_stated_error(comm):
    V = space(2, 2, mesh=lattice.create_rectangle(comm, [(0, 0), (8, 2)], 0.25))
    system = wave.acoustic(V, density=2, speed=3)
    report = wave.survey(system, error=1e-3)
    wavelength = analysis.elements_per_wavelength("triangle", 2, 1e-3) * (16 / report.cells) ** 0.5
    frequencies = np.concatenate(comm.allgather(report.cell_frequencies.x.array))
    assert np.median(frequencies) == pytest.approx(3 / wavelength, rel=0.05)
    assert report.max_frequency == frequencies.min()

    # After 10.25 periods a standing wave passes through zero, unless its phase is off.
    k = np.pi / 8 * np.floor(16 * np.median(frequencies) / 3)
    stepper = wave.Dablain(system, (0, 10.25 * 2 * np.pi / (3 * k)), u0=lambda x: np.cos(k * x[0]))
    before = stepper.state.u * system.mass.array
    overlap = comm.allreduce(before @ stepper.state.u)
    stepper.run()
    phase = np.arcsin(comm.allreduce(before @ stepper.state.u) / overlap)
    assert 1e-4 < abs(phase) / (10.25 * 2 * np.pi) < 1.5e-3


@pytest.mark.serial
def test_the_memory_is_what_a_run_allocates():
    V = space(n=10, vector=True)
    wave.Dablain(uniform(V), (0, 1))  # Compile, and fill the mesh's caches first.
    V = space(mesh=V.mesh, vector=True)
    tracemalloc.start()
    stepper = wave.Dablain(uniform(V), (0, 1))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    # The trace misses the Function, and counts system.mass, whose pages are never touched here.
    assert wave.survey(stepper.system).memory == pytest.approx(held, rel=0.05)
