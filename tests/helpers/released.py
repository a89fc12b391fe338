"""What a release offered to its users, and some small runs whose files it stored.

To record a release, run this file with the package and the demos of that release:

    PYTHONPATH=RELEASE:RELEASE/dolfinx_demos python -P tests/helpers/released.py RELEASE FOLDER
"""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import json
import runpy
import sys
import tempfile
import typing
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_masslump as ml
from basix_masslump import analysis, io, lattice, wave

SPECIAL = {"__call__", "__enter__", "__exit__", "__getitem__", "__iter__", "__len__"}
#: Classes that users get from the package, and never create.
NOT_CONSTRUCTED = {"System", "Source"}


def shot(comm, dim):
    """A stepper and its receivers: elastic on triangles, acoustic on tetrahedra."""
    box = np.array([(0, 0, 0), (1.5, 1, 1)])[:, :dim]
    if dim == 2:
        mesh = lattice.create_rectangle(comm, box, 0.5, interfaces=[0.4])
        V = fem.functionspace(mesh, ml.element("triangle", 3, shape=(2,)))
        equation, materials = wave.elastic, {"vp": 2, "vs": lambda x: 1 + 0.1 * x[0]}
    else:
        mesh = lattice.create_box(comm, box, 1, interfaces=[0.4])
        V = fem.functionspace(mesh, ml.element("tetrahedron", 2))
        equation, materials = wave.acoustic, {"speed": lambda x: 1 + 0.1 * x[0]}
    left, right = (
        dmesh.locate_entities_boundary(mesh, dim - 1, lambda x, at=at: np.isclose(x[0], at))
        for at in box[:, 0]
    )
    zero = np.zeros(V.value_shape)
    bc = fem.dirichletbc(zero, fem.locate_dofs_topological(V, dim - 1, left), V)
    system = equation(V, density=2, bcs=[bc], absorbing=right, **materials)
    points = np.array([(0.7, 0.55, 0.3), (1.2, 0.3, 0.7), (0.4, 1, 0.5)])[:, :dim]
    source = wave.PointSource(V, points[0], wave.Ricker(1, delay=1), amplitude=zero + 1)
    return wave.Dablain(system, (0, 2), dt=0.02, sources=[source]), wave.Receivers(V, points[1:])


def marine_shot(comm):
    """From 0.2 on: a run with every part of a state, and two sets of receivers."""
    mesh = lattice.create_rectangle(comm, [(0, 0), (2, 1)], 0.25, interfaces=[0.6, 0.62])
    V = fem.functionspace(mesh, ml.element("triangle", 2, shape=(2,)))
    system = wave.elastoacoustic(
        V,
        density=2,
        vp=2,
        vs=lambda x: 1.2 * (x[1] < 0.6),
        attenuation=wave.Attenuation((0.5, 1), q=30),
        pml=wave.PML([(-1, -1), (1.25, 2)], 0.7, cross=0.02),
    )
    source = wave.PointSource(system, (0.7, 0.8), wave.Ricker(0.7, delay=0.8))
    receivers = [
        wave.Receivers(system, [(1, 0.85)], quantity="pressure", names=["H1"]),
        wave.Receivers(V, [(0.4, 0.3)], quantity="strain"),
    ]
    return wave.Dablain(system, (0, 1.2), dt=0.015, sources=[source], local_steps=True), receivers


def instances(folder):
    """One object of each class that sets attributes when it is created."""
    stepper, receivers = shot(MPI.COMM_SELF, 2)
    V, pulse = receivers.function_space, wave.Ricker(1)
    return [
        stepper,
        stepper.system,
        receivers,
        pulse,
        wave.Gaussian(1),
        wave.Sampled([0, 1, 2], [0, 1, 0]),
        wave.PointSource(V, (0.7, 0.55), pulse, amplitude=(0, 1)),
        wave.MomentSource(V, (0.7, 0.55), pulse, moment=np.eye(2)),
        wave.Load(ufl.TestFunction(V)[0] * ml.dx_mass(V), pulse),
        io.SnapshotWriter(folder / "u.pvd", stepper.u),
        wave.Attenuation((1, 2), q=30),
        wave.PML([(0, 0), (1, 1)], 1),
        wave.Grid(np.ones((2, 2)), origin=0, spacing=1),
        wave.ToneBurst(1, 3),
        wave.Driven(stepper.system.bcs[0], pulse),
        wave.Fibre(V, [(0.3, 0.2), (1.2, 0.3)], gauge=0.2, spacing=0.2),
        wave.Probe(ufl.TestFunction(V)[0] * ml.dx_mass(V)),
    ]


def package_api(folder):
    """Each public name, with its parameters if it can be called."""
    samples, api = {type(each): each for each in instances(folder)}, {}
    for part in "", ".adjoint", ".analysis", ".io", ".lattice", ".meshing", ".wave":
        if importlib.util.find_spec(ml.__name__ + part):
            module = importlib.import_module(ml.__name__ + part)
            for name in module.__all__:
                value = getattr(module, name)
                api |= describe(f"ml{part}.{name}", value, samples.get(value))
    return api


def describe(name, value, sample=None):
    """The entries of a function, or of a class and its members."""
    if not inspect.isclass(value):
        return {name: parameters(value) if inspect.isfunction(value) else "attribute"}
    api = {name: "class" if value.__name__ in NOT_CONSTRUCTED else parameters(value)}
    members = {*dir(value), *getattr(sample, "__dict__", ()), *inspect.get_annotations(value)}
    if dataclasses.is_dataclass(value):
        members |= {field.name for field in dataclasses.fields(value)}
    for member in sorted(members):
        if member in SPECIAL or not member.startswith("_"):
            found = getattr(value, member, None)
            api[f"{name}.{member}"] = (
                parameters(found) if inspect.isfunction(found) else "attribute"
            )
            if isinstance(found, property) and found.fset:
                api[f"{name}.{member} ="] = "assignable"
    return api


def parameters(function):
    """The place of each parameter, and its default. `**options` is spelled out."""
    found = {}
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        if typing.get_origin(p.annotation) is typing.Unpack:
            (options,) = typing.get_args(p.annotation)
            required = options.__required_keys__
            found |= {key: {"required": key in required} for key in options.__annotations__}
        elif p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            found["*" if p.kind == p.VAR_POSITIONAL else "**"] = {"required": False}
        else:
            found[p.name] = entry = {"required": p.default is p.empty}
            if p.kind != p.KEYWORD_ONLY:
                entry["place"] = place
            if p.kind != p.POSITIONAL_ONLY:
                entry["by name"] = True
            if p.default is not p.empty:
                is_comm = isinstance(p.default, MPI.Comm)
                entry["default"] = p.default.name if is_comm else repr(p.default)
    return found


def flags(script):
    """The options of a script's parser. Nothing after the parsing is run."""
    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse,
        mock.patch.object(sys, "path", [str(script.parent), *sys.path]),
        contextlib.suppress(SystemExit),
    ):
        parse.side_effect = SystemExit
        runpy.run_path(str(script), run_name="__main__")
    found = {}
    for action in parse.call_args.args[0]._actions:
        entry = {"required": action.required, "default": str(action.default), "nargs": action.nargs}
        if action.choices is not None:
            entry["choices"] = [str(choice) for choice in action.choices]
        found |= dict.fromkeys(action.option_strings or [action.dest], entry)
    return found


def breaks(old, new):
    """Yield each difference that could stop a program that was written against `old`."""
    for name, before in old.items():
        now = new.get(name)
        if now is None:
            yield f"{name} is gone"
        elif isinstance(before, dict) != isinstance(now, dict):
            yield f"{name} has changed its kind"
        elif isinstance(before, dict):
            for key in before.keys() - now.keys():
                yield f"{name} has lost {key}"
            for key, entry in now.items():
                was = before.get(key, {"required": False})
                if entry["required"] and not was["required"]:
                    yield f"{name} now requires {key}"
                for fact in was.keys() - {"required", "choices"}:
                    if entry.get(fact) != was[fact]:
                        yield f"{name}: the {fact} of {key} is {entry.get(fact)}, not {was[fact]}"
                if key in before and "choices" in entry:
                    if not set(was.get("choices", [None])) <= set(entry["choices"]):
                        yield f"{name}: {key} has fewer choices"


def record(release, folder):
    """Write the API and the files of the package that is imported."""
    assert Path(ml.__file__).is_relative_to(release.resolve())
    scripts = [*release.glob("*/demo_*.py"), *release.glob("*/benchmarks/bench_*.py")]
    with tempfile.TemporaryDirectory() as scratch:
        api = package_api(Path(scratch))
    demos = {path.relative_to(release).as_posix(): flags(path) for path in sorted(scripts)}
    analysis.save_rule(folder / "rule.txt", ml.stiffness_rule("tetrahedron", 2))
    for name, table in ("api", api), ("demos", demos):
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(table[key])}" for key in table)
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")
    for dim in 2, 3:
        stepper, receivers = shot(MPI.COMM_SELF, dim)
        stepper.run(receivers, until=1.2)
        io.write_checkpoint(folder / f"shot_{dim}d.ckpt", stepper)
        traces = stepper.run()
        for suffix in ("npz", "csv") if dim == 2 else ("npz",):
            io.write_traces(folder / f"shot_{dim}d.{suffix}", traces)
    stepper, receivers = marine_shot(MPI.COMM_SELF)
    stepper.run(receivers, until=0.9)
    io.write_checkpoint(folder / "marine.ckpt", stepper)
    for suffix, traces in zip(("csv", "npz"), stepper.run()):
        io.write_traces(folder / f"marine.{suffix}", traces)


if __name__ == "__main__":
    record(*map(Path, sys.argv[1:]))
