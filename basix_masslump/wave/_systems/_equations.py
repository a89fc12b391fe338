"""The built-in wave equations."""

from typing import Unpack

from dolfinx import fem

from basix_masslump.wave._medium import ACOUSTIC, ANISOTROPIC, ELASTIC, LAME, SCALAR, Material
from basix_masslump.wave._systems._assembly import Options, assemble
from basix_masslump.wave._systems._system import System


def scalar(
    V: fem.FunctionSpace, *, density: Material, modulus: Material, **options: Unpack[Options]
) -> System:
    """Build `density u'' = div(modulus grad u) + f`. Collective.

    A material is a number, a `Constant`, a `Function`, a UFL expression, a callable `x -> values`
    with `x` of shape `(3, n)`, or `by_tag` of those.

    Args:
        V: A scalar space of a mass-lumped element.
        density: A positive material.
        modulus: A positive material.
        **options: The keywords below.

    Keyword Args:
        bcs (Iterable[DirichletBC]): Dirichlet conditions, held at their present values.
        absorbing (ArrayLike): Exterior facets through which waves leave. The rest of the boundary
            has zero flux.
        damping (Material): A rate r, in 1 / time, that turns `u''` into `u'' + r u'`. See `sponge`.
        attenuation (Attenuation): A quality factor. The system's K then has the unrelaxed moduli,
            and the stepper adds the loss.
        pml (PML): A perfectly matched layer, which the stepper applies. Its outer nodes are held.
        rule (Rule): A stiffness rule to use in place of the element's own.
        dtype (DTypeLike): The precision of the generated kernel and its time loop; the mesh's by
            default. `kernel="forms"` always works in the mesh's precision.
        kernel (str): "fast", the default, is the generated kernel. "forms" assembles a UFL form
            with DOLFINx. "exact" integrates straight cells exactly, with all materials frozen at
            each cell's centre.
    """
    return assemble(V, SCALAR, {"density": density, "modulus": modulus}, **options)


def acoustic(
    V: fem.FunctionSpace, *, density: Material, speed: Material, **options: Unpack[Options]
) -> System:
    """Build `p'' / (density speed^2) = div(grad p / density) + f`. Collective.

    Args:
        V: A scalar space of a mass-lumped element, for the pressure.
        density: A positive material.
        speed: The speed of sound, a positive material.
        **options: As for `scalar`. A boundary without a condition is rigid.
    """
    return assemble(V, ACOUSTIC, {"density": density, "speed": speed}, **options)


def elastic(
    V: fem.FunctionSpace,
    *,
    density: Material,
    vp: Material = None,
    vs: Material = None,
    lame: tuple[Material, Material] | None = None,
    **options: Unpack[Options],
) -> System:
    """Build `density u'' = div(stress) + f` for an isotropic solid; plane strain in 2D. Collective.

    Args:
        V: A vector space of a mass-lumped element, for the displacement.
        density: A positive material.
        vp: The speed of P waves.
        vs: The speed of S waves, which must be positive.
        lame: The materials `(lam, mu)`, in place of the speeds.
        **options: As for `scalar`. A boundary without a condition is a free surface.
    """
    if lame is None and vp is not None and vs is not None:
        return assemble(V, ELASTIC, {"density": density, "vp": vp, "vs": vs}, **options)
    if isinstance(lame, tuple | list) and len(lame) == 2 and vp is None and vs is None:
        return assemble(V, LAME, {"density": density, "lam": lame[0], "mu": lame[1]}, **options)
    raise ValueError("Give either both vp and vs, or lame=(lam, mu).")


def anisotropic(
    V: fem.FunctionSpace, *, density: Material, voigt: Material, **options: Unpack[Options]
) -> System:
    """Build `density u'' = div(stress) + f` for any elastic solid. Collective.

    Args:
        V: A vector space of a mass-lumped element, for the displacement.
        density: A positive material.
        voigt: The symmetric, positive definite 6 x 6 stiffness, in the order xx yy zz yz xz xy and
            for engineering shear strain; 3 x 3 (xx yy xy) in 2D. An array, a callable that returns
            shape `(6, 6, n)`, a UFL matrix, or `by_tag` of those.
        **options: As for `scalar`. A boundary without a condition is a free surface.
    """
    return assemble(V, ANISOTROPIC, {"density": density, "voigt": voigt}, **options)
