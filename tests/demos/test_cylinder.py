"""The demo of scattering by a cylinder, and the benchmark of curved cells and own forms."""

from pathlib import Path

import demo_cylinder
import pytest

from helpers.demos import run

pytestmark = pytest.mark.serial


def test_curved_cells_bring_the_cylinder_near_its_series_solution(folder):
    errors = run(demo_cylinder, "--sizes 0.4", folder, "cylinder.png")
    assert errors["curved"][0] < 4e-3 and errors["straight"][0] > 5e-2


@pytest.mark.gmsh
def test_the_benchmark_compares_curved_cells(monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(demo_cylinder.__file__).parent / "benchmarks")
    import bench_forms

    bench_forms.main(["--cells=1", "--element=2n15", "--tables=curved-scalar", "--check"])
    assert "drilled" in capsys.readouterr().out
