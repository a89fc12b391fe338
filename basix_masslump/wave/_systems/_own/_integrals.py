"""The integrals of a bilinear form: checked, and told apart by their derivatives and rules."""

import textwrap

from mpi4py import MPI

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal

from basix_masslump._parallel import tags_belong_to, warn
from basix_masslump.reference import Rule
from basix_masslump.wave._systems._forms import tagged

#: How often a term differentiates the test and the trial function.
Orders = tuple[int, int]
VALUES, GRADIENTS = (0, 0), (1, 1)

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}


class Obstacle(Exception):
    """What keeps a form off the fast kernel. It is raised on every rank."""


def space_of(name: str, form: ufl.Form) -> fem.FunctionSpace:
    """Return the space of what the user gave as `name`, and refuse all but bilinear forms."""
    if not isinstance(form, ufl.Form):
        hint = " Multiply the integrand by a measure." * isinstance(form, ufl.core.expr.Expr)
        raise TypeError(
            f"{name} must be a bilinear UFL form, before fem.form compiles it, not "
            f"{type(form).__name__}.{hint}"
        )
    arguments = ufl.algorithms.extract_arguments(form)
    if [argument.number() for argument in arguments] != [0, 1]:
        raise TypeError(
            f"{name} must be a bilinear UFL form, of one ufl.TrialFunction and one "
            f"ufl.TestFunction, but it has {len(arguments)} of those. A fem.Function cannot stand "
            "for the unknown."
        )
    test, trial = (argument.ufl_function_space() for argument in arguments)
    if test != trial:
        raise ValueError(f"The trial and test functions of {name} must come from one space.")
    for integral in form.integrals():
        _require_bilinear(name, integral, arguments)
    return test


def _require_bilinear(name: str, integral: ufl.Integral, arguments: list[ufl.Argument]) -> None:
    integrand = lowered(integral)
    try:
        if not isinstance(integrand, ufl.classes.Zero):
            check_integrand_arity(integrand, arguments)
    except ArityMismatch:
        raise ValueError(
            f"{name} must be linear in the trial and in the test function, but its term "
            f"{describe(integral)} is nonlinear, or has a part without one of them. A load goes "
            "into the stepper's sources=. For a nonlinear force, keep the linear part here, and "
            "add the rest to system.stiffness in a time loop of your own."
        ) from None


def with_subdomains(name: str, form: ufl.Form, V: fem.FunctionSpace) -> ufl.Form:
    """Check the subdomains, and give them to every integral, as DOLFINx does. Collective."""
    integrals: list[ufl.Integral] = []
    comm = V.mesh.comm
    for kind in sorted({integral.integral_type() for integral in form.integrals()}):
        same, measure = form.integrals_by_type(kind), _MEASURES.get(kind, kind)
        given = [data for each in same if (data := each.subdomain_data()) is not None]
        if any(data is not given[0] for data in given):
            raise ValueError(
                f"The {measure} measures of {name} have different subdomain_data, but DOLFINx "
                "takes one for a form. Give them all the same object."
            )
        if given and hasattr(given[0], "find") and not tags_belong_to(given[0], V.mesh):
            warn(f"The tags of {measure} in {name} were made on another mesh. Remake them.", comm)
        same = [each.reconstruct(subdomain_data=given[0]) for each in same] if given else same
        sizes = {tag: len(found) for each in same for tag, found in tagged(each).items()}
        if empty := [tag for tag in sorted(sizes) if not comm.allreduce(sizes[tag], MPI.MAX)]:
            cure = "Is a tag mistyped?" if given else "Give the measure subdomain_data=."
            warn(
                f"{name} integrates over {measure} with the tags {empty}, which are empty. {cure}",
                comm,
            )
        integrals += same
    return ufl.Form(integrals)


def lowered(integral: ufl.Integral) -> ufl.core.expr.Expr:
    """Return the integrand in index notation, with gradients only of functions."""
    return remove_complex_nodes(expand_derivatives(integral.integrand()))


def orders_of(integral: ufl.Integral) -> set[Orders]:
    """Return the orders of the terms that a bilinear integrand is the sum of."""
    # For each node, its terms as sets of (argument, derivatives).
    terms: dict[ufl.core.expr.Expr, set[frozenset]] = {}
    integrand = lowered(integral)
    for node in unique_post_traversal(integrand):
        parts = [terms[operand] for operand in node.ufl_operands if terms[operand]]
        if isinstance(node, ufl.Argument):
            terms[node] = {frozenset({(node.number(), 0)})}
        elif isinstance(node, ufl.classes.Grad) and parts:
            terms[node] = {frozenset((n, k + 1) for n, k in term) for term in parts[0]}
        elif isinstance(node, ufl.classes.Product) and len(parts) == 2:
            terms[node] = {a | b for a in parts[0] for b in parts[1]}
        else:
            terms[node] = set().union(*parts)
    return {(dict(term)[0], dict(term)[1]) for term in terms[integrand]}


def rule_of(integral: ufl.Integral) -> Rule | None:
    """Return the rule of an integral's measure, or None if FFCx chooses it."""
    metadata = integral.metadata()
    if metadata.get("quadrature_rule") != "custom":
        return None
    return Rule(metadata["quadrature_points"], metadata["quadrature_weights"])


def describe(integral: ufl.Integral) -> str:
    """Return an integral for a message, with u and v for the trial and the test function."""
    text = str(integral.integrand()).replace("v_1", "u").replace("v_0", "v").replace("conj", "")
    measure = _MEASURES.get(integral.integral_type(), integral.integral_type())
    tag = "" if integral.subdomain_id() == "everywhere" else f"({integral.subdomain_id()})"
    return f"`{textwrap.shorten(text, 160, placeholder=' ...')}` on {measure}{tag}"
