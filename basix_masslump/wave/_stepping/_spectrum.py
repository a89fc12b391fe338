"""A system's operators, with or without local steps, and the largest step that they allow."""

import functools
import logging
import math

import numpy as np

from basix_masslump._parallel import warn
from basix_masslump._types import Array
from basix_masslump.analysis import stability_limit
from basix_masslump.wave._medium import NodalDamping
from basix_masslump.wave._stepping._coupled import CoupledProducts
from basix_masslump.wave._stepping._operators import (
    Levels,
    Operators,
    PlainOperators,
    SweptOperators,
    cell_eigenvalues,
    choose_levels,
    largest_eigenvalue,
    no_levels,
    node_phases,
    noise,
    work_of_cells,
)
from basix_masslump.wave._systems import (
    Discretisation,
    Field,
    KernelAction,
    System,
    discretisation_of,
)

_log = logging.getLogger("basix_masslump")

#: The `rtol` of a default step, without and with a filter. A filter leaves no eigenvalue apart from
#: the rest, so each further digit would take many products.
_ROUGH = {False: 1e-3, True: 4e-3}


def stable_step(
    system: System, order: int = 4, *, rtol: float = 1e-4, local_steps: bool = False
) -> float:
    """Return the largest time step at which Dablain's scheme is stable. Collective.

    It comes from Lanczos's method, takes 50 to 200 products with the stiffness, errs on the small
    side, and is the same on any number of ranks. Damping does not change it.

    Args:
        system: The system.
        order: The order of the scheme: 2, 4, 6 or 8.
        rtol: A bound on the relative error.
        local_steps: Whether the cells that limit the step are evaluated more often than the rest.
    """
    discretisation, limit = discretisation_of(system), stability_limit(order)
    if not 0 < rtol < 1:
        raise ValueError(f"rtol must lie between 0 and 1, not {rtol!r}.")
    eigenvalue = _found_eigenvalue(discretisation, local_steps, rtol)
    return math.sqrt(limit / eigenvalue) if eigenvalue > 0 else math.inf


def default_step(system: System, order: int, local_steps: bool = False) -> float:
    """Return 0.99 of the stable step, or less if a force needs it. It needs few digits."""
    share = min(0.99, _lasting_share(system, order, local_steps))
    return share * _rough_step(system, order, local_steps)


def require_stable(system: System, order: int, dt: float, local_steps: bool) -> None:
    """Refuse a step above the stable one."""
    rough = _rough_step(system, order, local_steps)
    if dt > rough and dt > (limit := stable_step(system, order, local_steps=local_steps)):
        raise ValueError(
            f"dt = {dt:.6g} is above the stable step of order {order}, which is {limit:.6g}. "
            "Leave dt out, or see in wave.survey(system) which cells set the limit"
            + ("." if local_steps else ", and what step local_steps=True allows.")
        )
    if dt > 1.01 * (share := _lasting_share(system, order, local_steps)) * rough and share < 1:
        warn(
            f"The PML of this solid may grow at dt = {dt:.6g}. Leave dt out, or keep it below "
            f"{share * rough:.4g}.",
            system.function_space.mesh.comm,
        )


def stiffness_of_cells(discretisation: Discretisation) -> list[Array]:
    """Return `cell_eigenvalues` for each field. Collective."""
    if "cells" not in discretisation.found:
        discretisation.found["cells"] = [cell_eigenvalues(f) for f in discretisation.fields]
    return discretisation.found["cells"]


def levels_of(discretisation: Discretisation) -> list[Levels]:
    """Return the sets of local steps for each field, which are empty if they lose. Collective."""
    found, fields = discretisation.found, discretisation.fields
    if "levels" in found:
        return found["levels"]
    eigenvalues = stiffness_of_cells(discretisation)
    found["levels"] = levels = choose_levels(fields, eigenvalues)
    if 1 < levels[0].gain < 1.6:  # A narrow prediction is put to the test.
        # No cell's eigenvalue exceeds the mesh's, which often saves finding that.
        comm, work = fields[0].space.mesh.comm, _relative_work(discretisation)
        laws = [field.force for field in fields if field.force]
        share = min((law.step_share(4, True) / law.step_share(4, False) for law in laws), default=1)
        needed = (work / share) ** 2 * _found_eigenvalue(discretisation, True, _ROUGH[True])
        stiffest = max(comm.allgather(max(e.max(initial=0) for e in eigenvalues)))
        if stiffest < needed and _found_eigenvalue(discretisation, False, _ROUGH[False]) < needed:
            found["levels"] = [no_levels() for _ in fields]
    return found["levels"]


def cell_work(discretisation: Discretisation) -> Array:
    """Return what each owned cell costs under local steps, in plain products of one component."""
    work = np.zeros(len(stiffness_of_cells(discretisation)[0]))
    for field, levels in zip(discretisation.fields, levels_of(discretisation)):
        work[field.cells] += field.block * (
            work_of_cells(levels)[field.cells] if levels.count else 1
        )
    return work


def local_gain(system: System, order: int) -> float:
    """Return the factor by which local steps should make a run faster. Collective."""
    discretisation = discretisation_of(system)
    if not _filters(discretisation, True):
        return 1.0
    steps = default_step(system, order, True) / default_step(system, order)
    return steps / _relative_work(discretisation)


def advise_local_steps(system: System, order: int) -> None:
    """Log a line if local steps would make a run three times as fast. Collective.

    A thousand cells of each rank tell whether it is worth ranking them all.
    """
    discretisation, comm = discretisation_of(system), system.function_space.mesh.comm
    if system.kernel == "forms" or discretisation.found.get("advised"):
        return
    discretisation.found["advised"], usual = True, 0.0
    for field in discretisation.fields:
        chosen = np.zeros(system.function_space.dofmap.list.shape[0], dtype=bool)
        chosen[field.cells[:: len(field.cells) // 1000 + 1]] = True
        sample = cell_eigenvalues(field, chosen)[np.flatnonzero(chosen)]
        usual = max(usual, float(np.median(np.concatenate(comm.allgather(sample)))))
    step = default_step(system, order)
    if usual * (3 * step) ** 2 > stability_limit(order):
        return
    if (gain := local_gain(system, order)) >= 3 and comm.rank == 0:
        _log.warning(
            "A few cells set the time step: local_steps=True would make this run about %.0f times "
            "as fast.",
            gain,
        )


def operators_of(discretisation: Discretisation, local_steps: bool) -> list[Operators]:
    """Return K and W of each field. Collective."""
    filters, found = _filters(discretisation, local_steps), discretisation.found
    if found.get("operators", [None])[0] != filters:
        found.pop("operators", None)  # One kind at a time, since each has its own numbering.
        fields = discretisation.fields
        levels = levels_of(discretisation) if filters else [no_levels() for _ in fields]
        found["operators"] = filters, [_operators(*each) for each in zip(fields, levels)]
    return found["operators"][1]


def _rough_step(system: System, order: int, local_steps: bool) -> float:
    rtol = _ROUGH[_filters(discretisation_of(system), local_steps)]
    return stable_step(system, order, rtol=rtol, local_steps=local_steps)


def _lasting_share(system: System, order: int, local_steps: bool) -> float:
    """Return the share of the stable step that all forces with a memory bear."""
    discretisation = discretisation_of(system)
    filters, laws = _filters(discretisation, local_steps), (f.force for f in discretisation.fields)
    return min((law.step_share(order, filters) for law in laws if law), default=1)


def _relative_work(discretisation: Discretisation) -> float:
    """Return the work of a step with local steps over that of one without."""
    fields = discretisation.fields
    sums = [cell_work(discretisation).sum(), sum(f.block * len(f.cells) for f in fields)]
    return float(np.divide(*fields[0].space.mesh.comm.allreduce(np.array(sums))))


def _found_eigenvalue(discretisation: Discretisation, local_steps: bool, rtol: float) -> float:
    key = ("eigenvalue", rtol, _filters(discretisation, local_steps))
    if key not in discretisation.found:
        # The step goes as the root of the eigenvalue, which halves the relative error.
        discretisation.found[key] = _eigenvalue(discretisation, local_steps, 2 * rtol)
    return discretisation.found[key]


def _filters(discretisation: Discretisation, local_steps: bool) -> bool:
    """Return whether local steps are wanted, and any cell is to take them."""
    return bool(local_steps) and any(levels.count for levels in levels_of(discretisation))


def _operators(field: Field, levels: Levels) -> Operators:
    nodal = field.mass.shape[1] == 1 and isinstance(field.damping, NodalDamping | None)
    fused = nodal and isinstance(field.stiffness, KernelAction)
    operators: Operators = (SweptOperators if fused else PlainOperators)(field, levels)
    if len(levels.bounds) < levels.count:
        phases = node_phases(field)
        for k in range(levels.count, 0, -1):
            vectors = operators.vector(k), operators.vector(k), operators.vector(k)
            nodes = np.flatnonzero(levels.nodes[: len(phases)] >= k)
            operators.put(noise(field, phases, nodes), vectors[0])
            products = (
                functools.partial(f, level=k) for f in (operators.add_product, operators.solve)
            )
            eigenvalue = largest_eigenvalue(next(products), next(products), vectors, 1e-2)
            # Rounded up to a grid, it is the same to the last bit on any partition.
            levels.bounds[k] = 2 ** (math.ceil(64 * math.log2(1.1 * eigenvalue)) / 64)
    return operators


def _eigenvalue(discretisation: Discretisation, local_steps: bool, rtol: float) -> float:
    operators = operators_of(discretisation, local_steps)
    if discretisation.coupling is None:
        (only,) = operators
        start = only.vector()
        only.put(noise(only.field, node_phases(only.field)), start)
        vectors = start, only.vector(), only.vector()
        return largest_eigenvalue(only.add_product, only.solve, vectors, rtol)
    products = CoupledProducts(operators, discretisation.coupling)
    start, image, spare = products.vector(), products.vector(), products.vector()
    for each, part in zip(operators, start):
        each.put(noise(each.field, node_phases(each.field)), part)
    operators[0].solve(start[0], start[0], 1)  # The first part is a displacement.
    products.solve(start, image, 1)
    for part, other in zip(start, image):  # Both fields get the same share.
        part.scale(1 / math.sqrt(abs(part.dot(other)) or 1))
    return largest_eigenvalue(products.add_product, products.solve, (start, image, spare), rtol)
