"""Warnings about sources and receivers that would give zeros or garbage.

Each is given once for a run, and only for what is almost surely a slip.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse

from basix_masslump._cells import edges, format_point, volume_factor
from basix_masslump._parallel import local_size, to_owners, warn
from basix_masslump._types import CHUNK, Array, Index, chunks
from basix_masslump.reference import definition_of
from basix_masslump.wave._acquisition._fitted import among
from basix_masslump.wave._acquisition._reading import Reading
from basix_masslump.wave._acquisition._sources import Source, cells_of
from basix_masslump.wave._acquisition._spectra import Spectrum, spectrum_of, spectrum_of_samples
from basix_masslump.wave._systems import Field, System, cell_speeds, discretisation_of

#: By dimension and degree, `analysis.elements_per_wavelength` for 1 %, which takes seconds to find.
COARSEST = {2: (6.1, 3.9, 1.87, 1.44, 0.97, 0.79), 3: (17.0, 4.0, 2.06, 1.43)}
#: Weights of this share of a point's whole are round-off, also in a mesh of single precision.
_NOTHING = 1e-5
#: About how many samples of users' signals are kept at most.
_WATCHED = 2**21


def check_sources(
    system: System, sources: Sequence[Source], t_span: tuple[float, float], dt: float, order: int
) -> None:
    """Warn of sources that inject nothing, or what the run cannot carry. Collective."""
    spectra = [spectrum_of(source, t_span) for source in sources]
    live = np.ones(len(sources), dtype=bool)
    for field, mine in _by_field(system, sources):
        live[mine] = _inject(field, [sources[n] for n in mine])
        if check := getattr(field.force, "check_source", None):
            for n in mine:
                found = spectra[n] or Spectrum(np.zeros(0), np.zeros(0), math.inf)
                check(getattr(sources[n], "points", None), found.frequencies, found.power)
    known = [n for n, spectrum in enumerate(spectra) if spectrum]
    carried, faults = dict(zip(known, _carried(system, [sources[n] for n in known]))), {}
    for n, spectrum in enumerate(spectra):
        faults[n] = _silences(live[n], spectrum, t_span[1])
        if spectrum and not faults[n]:
            faults[n] = _excesses(spectrum, carried[n], dt, order)
    _report(faults, system.function_space.mesh.comm)


class Watch:
    """Judges users' own signals from the samples that the steps take. Creating it is collective.

    Args:
        system: The system.
        sources: Those to watch, by their numbers in the run.
        counts: Their numbers of columns.
        order: That of the scheme.
    """

    def __init__(
        self, system: System, sources: Mapping[int, Source], counts: Sequence[int], order: int
    ):
        self._comm, self._order = system.function_space.mesh.comm, order
        ends, carried = np.cumsum([0, *counts]), _carried(system, [*sources.values()])
        self._open = {n: (slice(ends[k], ends[k + 1]), carried[k]) for k, n in enumerate(sources)}
        self._most = min(_WATCHED // max(ends[-1], 1), 4096)
        self._samples: list[Array] = []
        self._next = (math.nan, math.nan)

    def note(self, step: int, dt: float, signals: Array) -> None:
        """Take the columns at a step, and judge each source once a pulse has passed. Local."""
        if not self._open or self._next == (step + 1, dt):
            return
        if self._next != (step, dt):
            self._samples = []
        self._next = (step + 1, dt)
        self._samples.append(signals)
        count = len(self._samples)
        if count < 32 or count % 2 ** (count.bit_length() - 3):  # Four times to each doubling.
            return
        history, faults, last = np.array(self._samples).T, {}, count >= self._most
        for n, (columns, carried) in list(self._open.items()):
            sizes = np.abs(history[columns]).max(axis=0, initial=0)
            if sizes.any() and (last or sizes[-count // 4 :].max() < 0.01 * sizes.max()):
                spectrum = spectrum_of_samples(history[columns], dt)
                faults[n] = _excesses(spectrum, carried, dt, self._order)
                del self._open[n]
        if last:
            self._open, self._samples = {}, []
        _report(faults, self._comm)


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
            if (check := getattr(field.force, "check_points", None)) and reading.points.shape[1]:
                check(reading.points, "receiver")
    free, whole = comm.allreduce(sums)
    if len(dead := np.flatnonzero(free <= _NOTHING * whole)):
        where = f" at {format_point(reading.points[dead[0]])}" * bool(reading.points.shape[1])
        warn(
            f"{len(dead)} of {count} receivers can read nothing; the first is number {dead[0]}"
            f"{where}. It lies where a Dirichlet condition holds the field at zero, or outside the "
            "field's medium, or it is a form over nothing. Move it into the medium.",
            comm,
        )


def _silences(live: bool, spectrum: Spectrum | None, end: float) -> dict[str, str]:
    """Return why a source injects nothing, by the kind of the fault."""
    if not live:
        return {
            "dead": "injects nothing: its strength is zero, or it acts only where a Dirichlet "
            "condition holds the field, or outside the field's medium. Check its tag, or move it "
            "inside."
        }
    if spectrum and not len(spectrum.frequencies):
        return {"zero": "injects nothing: its wavelet is zero at all times."}
    if spectrum and spectrum.onset > end:
        return {
            "late": f"injects next to nothing: its wavelet begins near t = {spectrum.onset:.3g}, "
            f"but the run ends at {end:.3g}. Check the units of time and frequency, and the delay."
        }
    return {}


def _excesses(spectrum: Spectrum, carried: float, dt: float, order: int) -> dict[str, str]:
    """Return what cannot carry a source's frequencies, by the kind of the fault."""
    faults, middle, top = {}, spectrum.below(0.5), spectrum.below(0.98)
    if middle > carried:
        faults["mesh"] = (
            f"has half of its wavelet's power above the frequency {middle:.3g}, but the mesh there "
            f"is off by 1 % in wave speed at {carried:.3g}. Check the units, lower the frequency, "
            "or refine the mesh (see wave.survey)."
        )
    # The scheme's error in wave speed, (omega dt)^order / (order + 2)!, is 2 % at this angle.
    angle = (0.02 * math.factorial(order + 2)) ** (1 / order)
    if (rate := max(2.2 * top, 2 * math.pi * middle / angle)) * dt > 1:
        faults["step"] = (
            f"has a wavelet that reaches the frequency {top:.3g}, which the time step {dt:.3g} "
            f"cannot carry. Use a longer wavelet, or a dt well below {1 / rate:.3g}."
        )
    return faults


def _report(faults: Mapping[int, dict[str, str]], comm: MPI.Comm) -> None:
    """Warn once of each kind of fault, naming the first source that has it."""
    for kind in dict.fromkeys(kind for found in faults.values() for kind in found):
        first, *others = (number for number, found in faults.items() if kind in found)
        more = f" The same holds for {len(others)} more of the sources." * bool(others)
        warn(f"Source {first} {faults[first][kind]}{more}", comm)


def _by_field(system: System, sources: Sequence[Source]) -> Iterator[tuple[Field, list[int]]]:
    discretisation = discretisation_of(system)
    fields = [discretisation.field_on(source.function_space) for source in sources]
    for field in discretisation.fields:
        if mine := [n for n, other in enumerate(fields) if other is field]:
            yield field, mine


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


def _carried(system: System, sources: list[Source]) -> Array:
    """Return the highest frequency that any cell of each source carries, if known. Collective."""
    highest = np.zeros(len(sources))
    for field, mine in _by_field(system, sources):
        if field.medium is None:
            continue
        lists = _cells_under(field, [sources[n] for n in mine])
        cells, numbers = np.concatenate(lists), np.repeat(mine, [*map(len, lists)])
        ours, geometry = among(cells, field.cells), field.medium.geometry
        cells, table = cells[ours], COARSEST[geometry.dim]
        volumes = volume_factor(edges(geometry.vertices(cells))) / math.factorial(geometry.dim)
        resolution = table[min(definition_of(field.space).degree, len(table)) - 1]
        wavelengths = resolution * volumes ** (1 / geometry.dim)
        np.maximum.at(highest, numbers[ours], cell_speeds(field, cells)[0] / wavelengths)
    system.function_space.mesh.comm.Allreduce(MPI.IN_PLACE, highest, MPI.MAX)
    return np.where(highest > 0, highest, np.inf)


def _cells_under(field: Field, sources: list[Source]) -> list[Index]:
    """Return for each source some owned cells in which it acts, in at most one pass over them."""
    known, dofmap = [cells_of(source) for source in sources], field.space.dofmap.list
    nodes = {n: _pushed(s) // field.block for n, s in enumerate(sources) if known[n] is None}
    near = field.cells[:0]
    if nodes:
        pushed = np.zeros(local_size(field.space) // field.block, dtype=bool)
        pushed[np.concatenate([*nodes.values()])] = True
        near = np.concatenate([near, *(c[pushed[dofmap[c]].any(1)] for c in chunks(field.cells))])
    near = near[:: len(near) // CHUNK + 1]
    return [
        near[np.isin(dofmap[near], nodes[n]).any(axis=1)] if cells is None else cells
        for n, cells in enumerate(known)
    ]


def _pushed(source: Source) -> Index:
    """Return the local entries that a source pushes hardest."""
    pattern = scipy.sparse.coo_array(source.pattern)
    return pattern.row[np.abs(pattern.data) > 0.1 * np.abs(pattern.data).max(initial=0)]
