"""Features together: the fused loop, through a checkpoint, against the plain one on one rank."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh

from basix_masslump import io, wave
from helpers.curved import curved_box
from helpers.systems import boundary, bump, largest, mismatch, space, voigt_field

CHOICES = {
    "physics": ["acoustic", "elastic", "anisotropic", "elastoacoustic"],
    "dim": [2, 3],
    "order": [2, 4, 6, 8],
    "dtype": ["float32", "float64"],
    **{
        feature: [False, True]
        for feature in "local curved attenuation pml absorbing sponge driven fitted".split()
    },
}


def draws(count):
    """Combinations in which every choice is as frequent as its alternatives."""
    rng = np.random.default_rng(12)
    columns = {name: rng.permutation(np.resize(c, count)).tolist() for name, c in CHOICES.items()}
    return [dict(zip(columns, row)) for row in zip(*columns.values())]


def label(draw):
    return "-".join(name if v is True else str(v) for name, v in draw.items() if v is not False)


def stepper_for(draw, comm, **options):
    dim, n = draw["dim"], 8 if draw["dim"] == 2 else 4

    def transform(x):  # A thin column of cells for the local steps, and a bend in a part.
        x = x.copy()
        x[:, 0] = np.interp(x[:, 0], [0, 0.5, 0.5 + 1 / n, 1], [0, 0.5, 0.5 + 0.5 / n, 1])
        x[:, 1] += 0.2 * draw["curved"] * np.maximum(x[:, 0] - 0.4, 0) ** 2 * x[:, 1]
        return x

    def pinch(x):
        centre = np.exp(-8 * n * np.linalg.norm(x - 0.5, axis=1))
        return transform(x) - 0.4 / n * np.outer(centre, np.eye(dim)[-1])

    if draw["curved"]:
        mesh = curved_box(dim, n, transform, comm)
    else:
        mesh = space(dim, 2, n, comm=comm, transform=pinch, jitter=0).mesh
    V = space(dim, 2, mesh=mesh, vector=draw["physics"] != "acoustic")
    one = np.ones(V.value_shape)
    patch = dmesh.locate_entities_boundary(mesh, dim - 1, lambda x: (x[0] < 1e-9) & (x[1] < 0.55))
    bc = fem.dirichletbc(0.5 * one, fem.locate_dofs_topological(V, dim - 1, patch), V)
    options |= {"bcs": [bc], "density": lambda x: 2 + x[0] * x[1]}
    if draw["absorbing"]:
        options["absorbing"] = boundary(mesh)
    if draw["sponge"]:
        options["damping"] = lambda x: 5 * x[0]
    if draw["attenuation"]:
        options["attenuation"] = wave.Attenuation((0.3, 3), q=lambda x: 20 + 30 * x[1])
    if draw["pml"]:
        options["pml"] = wave.PML([[-1, 0.3, 0.3][:dim], [0.7, 2, 2][:dim]], 1)

    def fast_spot(x):
        return 1 + 2 * (np.linalg.norm(x[:dim] - 0.42, axis=0) < 0.7 / n)

    speeds = {"vp": lambda x: (2 + x[1]) * fast_spot(x), "vs": lambda x: 1 + 0.3 * x[0]}
    materials = {
        "acoustic": {"speed": speeds["vp"]},
        "elastic": speeds,
        "anisotropic": {"voigt": lambda x: voigt_field(dim)(x) * fast_spot(x) ** 2},
        "elastoacoustic": speeds | {"vs": lambda x: speeds["vs"](x) * (x[1] < 0.77)},
    }
    system = getattr(wave, draw["physics"])(V, **materials[draw["physics"]], **options)
    where, wavelet = system if draw["fitted"] else V, wave.Ricker(1, delay=0.2)
    sources = [wave.PointSource(where, [0.4, 0.45, 0.6][:dim], wavelet, amplitude=one)]
    sources += [wave.Driven(bc, wavelet)] * draw["driven"]
    start = {"u0": bump(V), "order": draw["order"], "local_steps": draw["local"]}
    points = [[0.2, 0.6, 0.5][:dim], [0.55, 0.4, 0.45][:dim]]
    receivers = [wave.Receivers(where, points)]
    if draw["physics"] != "anisotropic":
        receivers.append(wave.Receivers(system, [[0.3, 0.93, 0.6][:dim]], quantity="pressure"))
    return lambda: wave.Dablain(system, (0, 0.25), sources=sources, **start), receivers


@pytest.mark.filterwarnings("ignore::UserWarning")  # The meshes are too coarse for any real use.
@pytest.mark.parametrize("draw", draws(12), ids=label)
def test_the_fused_loop_equals_the_plain_one(draw, comm, folder):
    expected = None
    if comm.rank == 0:
        new, receivers = stepper_for(draw, MPI.COMM_SELF, kernel="forms")
        plain = new()
        expected = [traces.values for traces in plain.run(receivers)]
        expected += [[plain.energy()], receivers[0](plain.velocity())]

    new, receivers = stepper_for(draw, comm, dtype=draw["dtype"])
    first, fused = new(), new()
    first.run(receivers, until=0.1)
    first.velocity()  # It must leave no mark.
    io.write_checkpoint(folder / "run.ckpt", first)
    io.read_checkpoint(folder / "run.ckpt", fused)
    found = [traces.values for traces in fused.run()]
    *expected, velocity = comm.bcast(expected)
    tolerance = {"float32": 4e-5, "float64": 1e-10}[draw["dtype"]]
    for ours, theirs in zip([*found, [fused.energy()]], expected, strict=True):
        assert mismatch(ours, theirs) < tolerance
    # The velocity is a difference of fields over dt, so their round-off sets its scale in float32.
    scale = largest(fused.u.x.array) / fused.dt if draw["dtype"] == "float32" else largest(velocity)
    assert largest(receivers[0](fused.velocity()) - velocity) < tolerance * scale
    if draw["local"]:
        assert fused.dt > wave.stable_step(fused.system, draw["order"])
