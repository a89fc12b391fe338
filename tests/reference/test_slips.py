"""What a hurried user passes to the elements, the measures and the analysis."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh

import basix_masslump as ml
from basix_masslump import analysis

pytestmark = pytest.mark.serial

ELEMENT = ml.definition("triangle", 2)
RULE = ml.stiffness_rule(ELEMENT)
# As most tables print them: with weights that sum to one.
UNSCALED = ml.Rule(RULE.points, 2 * RULE.weights)
HEAVY = replace(ELEMENT, mass=[(2 * weight, point) for weight, point in ELEMENT.mass])


def space(element=ELEMENT):
    return fem.functionspace(dmesh.create_unit_square(MPI.COMM_SELF, 1, 1), ml.element(element))


def tags(V, dim):
    return dmesh.meshtags(V.mesh, dim, np.zeros(1, dtype=np.int32), 1)


def test_every_library_s_name_for_a_cell_is_understood():
    mesh = space().mesh
    for cell in mesh.ufl_cell(), mesh.topology.cell_type, mesh.basix_cell():
        assert ml.element(cell, 2) is ml.element("triangle", 2)
        assert ml.definitions(cell) == ml.definitions("triangle")
    with pytest.raises(ValueError, match="quadrilateral needs no special element"):
        ml.element(dmesh.CellType.quadrilateral, 2)


def test_a_space_or_an_element_stands_for_its_definition():
    for given in space(), ml.element(ELEMENT, shape=2):
        assert ml.definition(given) == ELEMENT and ml.stiffness_rule(given) == RULE
        assert analysis.dispersion_error(given, 4) == analysis.dispersion_error("triangle", 2, 4)


@pytest.mark.parametrize(
    ("shape", "expected"), [(2, (2,)), (np.array([2, 3]), (2, 3)), ([2.0], (2,)), ((), ()), (0, ())]
)
def test_shapes(shape, expected):
    assert ml.element(ELEMENT, shape=shape).reference_value_shape == expected


def test_a_function_stands_for_its_space_in_a_measure(recwarn):
    V = space()
    assert ml.dx_mass(fem.Function(V)).ufl_domain() is V.ufl_domain() and not recwarn


def test_a_report_is_true_only_if_all_conditions_hold():
    assert analysis.check(ELEMENT)
    report = analysis.check(HEAVY, rule=UNSCALED)
    assert not report and report.failed == ("C5", "C8")
    assert "C8" in report and len(list(report)) == 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda V: ml.element(V.mesh, 2), "ufl_cell"),
        (lambda V: ml.element(np.arange(2), 2), "The cell must be"),
        (lambda V: ml.element("triangle", np.arange(2)), "degree must be one integer"),
        (lambda V: ml.element("triangle", 2, nodes=[7]), "nodes must be one integer"),
        (lambda V: ml.element(ELEMENT, shape=(0,)), "shape must be"),
        (lambda V: ml.element(ELEMENT, shape="2"), "shape must be"),
        (lambda V: ml.element(ELEMENT, shape=(1.5,)), "shape must be"),
        (lambda V: ml.element(ELEMENT, dtype="real"), "dtype must be"),
        (lambda V: ml.Rule([[0, 0], [1]], [1, 1]), "arrays of numbers"),
        (lambda V: replace(ELEMENT, stiffness=None), "lists of orbits"),
        (lambda V: ml.dx_mass(V.ufl_element()), "not its element"),
        (lambda V: ml.dx_mass(V, subdomain_data=tags(V, 1)), "tags of cells"),
        (lambda V: ml.dx_stiffness(V, subdomain_data=tags(V, 1)), "tags of cells"),
        (lambda V: ml.ds_mass(V, subdomain_data=tags(V, 2)), "tags of facets"),
        (lambda V: ml.dx_stiffness(V, rule=UNSCALED), "stiffness rule sum to 1,.*1/2"),
        (lambda V: ml.dx_stiffness(space(replace(ELEMENT, stiffness=UNSCALED))), "sum to 1,"),
        (lambda V: ml.dx_mass(space(HEAVY)), "mass rule sum to 1,"),
        (lambda V: analysis.max_step(ELEMENT, rule=UNSCALED), "stiffness rule sum to 1,"),
        (lambda V: analysis.max_step(HEAVY), "mass rule sum to 1,"),
        (lambda V: analysis.check(ELEMENT, RULE), "as rule="),
        (lambda V: analysis.check(ELEMENT, mass=ELEMENT.mass), "mass must be"),
        (lambda V: analysis.check(ELEMENT)["c7"], '"C1" to "C8"'),
        (lambda V: analysis.stability_limit(np.array([2, 4])), "2, 4, 6 or 8"),
        (lambda V: analysis.elements_per_wavelength(ELEMENT, "1e-3"), "degree="),
        (lambda V: analysis.search_rules(ELEMENT, seed=-1), "seed must be"),
        (lambda V: analysis.search_rules(ELEMENT, space=5), "space must be a formula"),
    ],
)
def test_the_error_names_the_slip(call, message):
    with pytest.raises((TypeError, ValueError, KeyError), match=message):
        call(space())
