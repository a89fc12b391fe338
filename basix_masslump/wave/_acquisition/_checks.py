"""Warnings about sources and receivers that would give zeros or garbage.

Each is given once for a run, and only for what is almost surely a slip.
"""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse

from basix_masslump._cells import edges, format_point, volume_factor
from basix_masslump._parallel import to_owners, warn
from basix_masslump._types import CHUNK, Array, Index, chunks
from basix_masslump.reference import definition_of
from basix_masslump.wave._acquisition._fitted import among
from basix_masslump.wave._acquisition._reading import Reading
from basix_masslump.wave._acquisition._sources import Source, cells_of
from basix_masslump.wave._acquisition._spectra import Spectrum, spectrum_of
from basix_masslump.wave._systems import Field, System, cell_speeds, discretisation_of

#: By dimension and degree, `analysis.elements_per_wavelength` for 1 %, which takes seconds to find.
COARSEST = {2: (6.1, 3.9, 1.87, 1.44, 0.97, 0.79), 3: (17.0, 4.0, 2.06, 1.43)}
#: Weights of this share of a point's whole are round-off, also in a mesh of single precision.
_NOTHING = 1e-5


def check_sources(
    system: System, sources: Sequence[Source], t_span: tuple[float, float], dt: float, order: int
) -> None:
    """Warn of sources that inject nothing, or what the run cannot carry. Collective."""
    discretisation, comm = discretisation_of(system), system.function_space.mesh.comm
    spectra = [spectrum_of(source, t_span) for source in sources]
    live, carried = np.ones(len(sources), dtype=bool), np.full(len(sources), np.inf)
    for field in discretisation.fields:
        mine = [
            n for n, source in enumerate(sources) if field.space.contains(source.function_space)
        ]
        if not mine:
            continue
        live[mine] = _inject(field, [sources[n] for n in mine])
        known = [n for n in mine if live[n] and spectra[n] is not None]
        carried[known] = _carried(field, [sources[n] for n in known])
        for n in mine if hasattr(field.force, "check_source") else ():
            found = spectra[n] or Spectrum(np.zeros(0), np.zeros(0), math.inf)
            points = getattr(sources[n], "points", None)
            field.force.check_source(points, found.frequencies, found.power)  # type: ignore[union-attr]

    faults: dict[str, list[tuple[int, str]]] = {}
    for number, spectrum in enumerate(spectra):
        for kind, text in _faults(live[number], spectrum, carried[number], t_span[1], dt, order):
            faults.setdefault(kind, []).append((number, text))
    for (number, text), *others in faults.values():
        more = f" The same holds for {len(others)} more of the sources." * bool(others)
        warn(f"Source {number} {text}{more}", comm)


def check_reading(system: System, reading: Reading) -> None:
    """Warn of receivers that can read nothing. Collective."""
    comm, count = system.function_space.mesh.comm, len(reading.points)
    sums = np.zeros((2, count))
    for field in discretisation_of(system).fields:
        if field.name in reading.weights:
            weights = reading.weights[field.name].tocoo()
            # What is held at another value than zero can be read, and may be driven.
            stuck = field.held[field.held_values == 0]
            receivers = weights.row // (reading.size // count)
            sums += _sums(field, stuck, weights.col, receivers, weights.data, count)
            if hasattr(field.force, "check_points") and reading.points.shape[1]:
                field.force.check_points(reading.points, "receiver")  # type: ignore[union-attr]
    free, whole = comm.allreduce(sums)
    if len(dead := np.flatnonzero(free <= _NOTHING * whole)):
        where = f" at {format_point(reading.points[dead[0]])}" * bool(reading.points.shape[1])
        warn(
            f"{len(dead)} of {count} receivers can read nothing; the first is number {dead[0]}"
            f"{where}. It lies where a Dirichlet condition holds the field at zero, or outside the "
            "field's medium, or it is a form over nothing. Move it into the medium.",
            comm,
        )


def _faults(
    live: bool, spectrum: Spectrum | None, carried: float, end: float, dt: float, order: int
) -> list[tuple[str, str]]:
    """Return the kind of each fault of a source, and what to say of it."""
    if not live:
        text = (
            "injects nothing: its strength is zero, or it acts only where a Dirichlet condition "
            "holds the field, or outside the field's medium. Check its tag, or move it inside."
        )
        return [("dead", text)]
    if spectrum is None:
        return []
    if not len(spectrum.frequencies):
        return [("silent", "injects nothing: its wavelet is zero at all times.")]
    if spectrum.onset > end:
        text = (
            f"injects next to nothing: its wavelet begins near t = {spectrum.onset:.3g}, but the "
            f"run ends at {end:.3g}. Check the units of time and frequency, and the delay."
        )
        return [("late", text)]
    faults, middle, top = [], spectrum.below(0.5), spectrum.below(0.98)
    if middle > carried:
        text = (
            f"has half of its wavelet's power above the frequency {middle:.3g}, but the mesh there "
            f"is off by 1 % in wave speed at {carried:.3g}. Check the units, lower the frequency, "
            "or refine the mesh (see wave.survey)."
        )
        faults.append(("mesh", text))
    # The scheme's error in wave speed is (omega dt)^order / (order + 2)!.
    angle = (0.02 * math.factorial(order + 2)) ** (1 / order)
    if (rate := max(2 * top, 2 * math.pi * middle / angle)) * dt > 1:
        text = (
            f"has a wavelet that reaches the frequency {top:.3g}, which the time step {dt:.3g} "
            f"cannot carry. Use a longer wavelet, or a dt well below {1 / rate:.3g}."
        )
        faults.append(("step", text))
    return faults


def _sums(
    field: Field, stuck: npt.NDArray, entries: Index, groups: Index, weights: Array, count: int
) -> Array:
    """Return for each group the size of its weights on entries that can move, and on all."""
    free = ~among(entries, stuck) & (field.mass[entries // field.block, 0] > 0)
    return np.array([np.bincount(groups, np.abs(weights) * k, count) for k in (free, 1)], float)


def _inject(field: Field, sources: list[Source]) -> npt.NDArray[np.bool_]:
    """Return which sources act on entries that can move. Collective."""
    patterns = [scipy.sparse.coo_array(source.pattern) for source in sources]
    numbers = np.repeat(np.arange(len(sources)), [pattern.shape[1] for pattern in patterns])
    owned = to_owners(field.space, scipy.sparse.hstack(patterns)).tocoo()
    sums = _sums(field, field.held, owned.row, numbers[owned.col], owned.data, len(sources))
    free, whole = field.space.mesh.comm.allreduce(sums)
    return free > _NOTHING * whole


def _carried(field: Field, sources: list[Source]) -> Array:
    """Return the highest frequency that any cell of each source carries. Collective."""
    if field.medium is None or not sources:
        return np.full(len(sources), np.inf)
    geometry = field.medium.geometry
    lists = [_cells_under(field, s) if (found := cells_of(s)) is None else found for s in sources]
    cells, numbers = np.concatenate(lists), np.repeat(range(len(lists)), [*map(len, lists)])
    ours = among(cells, field.cells)
    cells, numbers, table = cells[ours], numbers[ours], COARSEST[geometry.dim]
    volumes = volume_factor(edges(geometry.vertices(cells))) / math.factorial(geometry.dim)
    wavelengths = table[min(definition_of(field.space).degree, len(table)) - 1]
    highest = np.zeros(len(sources))
    frequencies = cell_speeds(field, cells)[0] / (wavelengths * volumes ** (1 / geometry.dim))
    np.maximum.at(highest, numbers, frequencies)
    geometry.mesh.comm.Allreduce(MPI.IN_PLACE, highest, MPI.MAX)
    return np.where(highest > 0, highest, np.inf)


def _cells_under(field: Field, source: Source) -> Index:
    """Return owned cells at the nodes that a source pushes hardest: at most a chunk of them."""
    pattern, dofmap = scipy.sparse.coo_array(source.pattern), field.space.dofmap.list
    sizes, pushed = np.abs(pattern.data), np.zeros(pattern.shape[0] // field.block, dtype=bool)
    pushed[pattern.row[sizes > 0.1 * sizes.max(initial=0)] // field.block] = True
    found = [some[pushed[dofmap[some]].any(axis=1)] for some in chunks(field.cells)]
    cells = np.concatenate([field.cells[:0], *found])
    return cells[:: len(cells) // CHUNK + 1]
