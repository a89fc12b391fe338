"""Attenuation and the layer in both loops: the C against the formulas, and their state."""

import platform

import numpy as np
import pytest

from basix_masslump import io, wave
from helpers.curved import curved_box
from helpers.systems import bump, mismatch, owned, space, varying

BAND = 0.5, 8


def options(dim, physics, features):
    qualities = {"q": lambda x: 12 + 30 * x[0]}
    if physics == "isotropic":
        qualities = {"qp": lambda x: 20 + 10 * x[1], "qs": lambda x: np.where(x[0] < 0.5, 15, 60)}
    box = [(0.45, -1, 0.4)[:dim], (0.9, 0.55, 2)[:dim]]
    both = {"attenuation": wave.Attenuation(BAND, **qualities), "pml": wave.PML(box, 2)}
    return {name: both[name] for name in features.split()}


def bent(x):
    return x + 0.05 * np.maximum(x[:, :1] - 0.6, 0) * np.sin(4 * x[:, ::-1])


def stepper(V, physics, features, *, order=4, local_steps=False, dt=0.004, **more):
    system = varying(V, physics, **options(V.mesh.topology.dim, physics, features), **more)
    keywords = {"order": order, "local_steps": local_steps, "dt": dt, "check_dt": False}
    return wave.Dablain(system, (0, 25 * dt), u0=bump(V), **keywords)


pytestmark = pytest.mark.filterwarnings("ignore:The PML is only")


@pytest.mark.parametrize(
    ("dim", "physics", "features", "order", "curved"),
    [
        (2, "scalar", "attenuation pml", 2, True),
        (2, "isotropic", "attenuation", 2, False),
        (2, "isotropic", "pml", 6, False),
        (2, "anisotropic", "attenuation pml", 4, False),
        (3, "isotropic", "attenuation pml", 4, False),
    ],
)
def test_both_loops_give_the_same_field_and_memory(dim, physics, features, order, curved):
    mesh = curved_box(dim, 5, bent) if curved else None
    V = space(dim, 2, 7 if dim == 2 else 3, vector=physics != "scalar", mesh=mesh)
    fused, plain = (stepper(V, physics, features, order=order, kernel=k) for k in ("fast", "forms"))
    lossless = stepper(V, physics, "", order=order)
    for each in fused, plain, lossless:
        each.run()
    assert mismatch(owned(fused.u), owned(plain.u)) < 1e-11
    assert mismatch(owned(fused.u), owned(lossless.u)) > 1e-3
    ours, theirs = fused.state.memory, plain.state.memory
    assert list(ours) == list(theirs)
    for name, part in ours.items():
        assert np.array_equal(part.rows, theirs[name].rows)
        assert mismatch(part.values, theirs[name].values) < 1e-10, name


@pytest.mark.parametrize(
    ("kernel", "dtype"), [("fast", np.float64), ("fast", np.float32), ("forms", None)]
)
def test_a_run_resumes_exactly_from_its_state(kernel, dtype, monkeypatch):
    if dtype is np.float32 and platform.machine() == "x86_64":
        # For this CPU, GCC fuses the products of some sums and not those of others.
        monkeypatch.setenv("MASSLUMP_CFLAGS", "-march=native -mtune=znver2")
    V = space(2, 2, 7, vector=True)
    first, second = (
        stepper(V, "isotropic", "attenuation pml", kernel=kernel, dtype=dtype) for _ in range(2)
    )
    first.run(until=0.04)
    second.state = first.state
    second.velocity()
    first.run()
    second.run()
    assert np.array_equal(first.u.x.array, second.u.x.array)


def test_single_precision_follows_a_source_that_outgrows_its_scale():
    V, fields = space(2, 2, 7, vector=True), []
    for dtype in np.float32, np.float64:
        system = varying(V, **options(2, "isotropic", "attenuation pml"), dtype=dtype)
        source = wave.PointSource(V, (0.6, 0.4), wave.Ricker(2, delay=1.0), amplitude=(1e40, 0))
        run = wave.Dablain(system, (0, 1.2), dt=0.006, sources=[source], check_dt=False)
        run.run()
        fields.append(owned(run.u))
    assert mismatch(*fields) < 2e-4


def test_a_checkpoint_holds_the_memory(folder):
    V = space(2, 2, 7, vector=True)
    first, second = (stepper(V, "isotropic", "attenuation pml") for _ in range(2))
    first.run(until=0.04)
    io.write_checkpoint(folder / "run.h5", first)
    io.read_checkpoint(folder / "run.h5", second)
    first.run()
    second.run()
    assert mismatch(owned(second.u), owned(first.u)) < 1e-13


@pytest.mark.parametrize("keyword", ["attenuation", "pml"])
def test_what_cannot_work_is_refused_by_name(keyword):
    V = space(2, 2, 2)
    with pytest.raises(ValueError, match=f'{keyword}= does not go with kernel="exact"'):
        varying(V, **options(2, "scalar", keyword), kernel="exact")
    with pytest.raises(TypeError, match=f"{keyword} must be a wave"):
        varying(V, **{keyword: 30})
