"""−∇·(α∇u) = f, with Dirichlet, flux and Robin conditions."""

from collections.abc import Iterator, Sequence
from typing import Literal, Unpack, cast, overload

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfem.core import AnyArray, compiled, concrete, is_complex, stop_gradient, total
from jaxfem.forms import Field, Form, Integral, LoadError, ds, dx, integrate_all
from jaxfem.linalg import AnySolver, Info, Traits
from jaxfem.mesh import ByPlace, Place, Without, as_place, by_place
from jaxfem.problems.linear import equation
from jaxfem.problems.options import Options
from jaxfem.spaces import (
    CoefficientLike,
    Function,
    FunctionSpace,
    check_nodal,
    numbering_of,
    shaped,
)
from jaxfem.systems import (
    Check,
    Constraints,
    Dirichlet,
    Functions,
    floating_piece,
    sign_check,
    solve_linear,
    verify,
)

Outflux = CoefficientLike | None
# A pair (h, u_far) for the whole boundary, or one for each of some places.
Robin = Sequence[CoefficientLike] | ByPlace[Sequence[CoefficientLike]] | None
_BAD_ALPHA = "alpha must be {kind} and finite, but {found}. To fit it, solve for log(alpha)."
_BAD_H = "robin's h must be finite and not negative, but {found}."


def conduct(alpha: Array, gradient: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """α∇u, for a scalar or a tensor α."""
    dim = len(gradient)
    if alpha.shape not in ((), (1,), (dim, dim)):
        raise ValueError(
            f"alpha must be a scalar or a {dim} × {dim} tensor, but has shape {alpha.shape}. Use "
            "jnp.diag for a value in each direction, and fem.per_cell for one in each cell."
        )
    return alpha @ gradient if alpha.ndim == 2 else alpha * gradient


def _diffusion(u: Field, v: Field, alpha: Array) -> Array:
    return conduct(alpha, u.grad) @ v.grad


def _source(v: Field, f: Array) -> AnyArray:
    return shaped(f, (), "f", 0) * v.value


def _outflow(v: Field, outflux: Array) -> AnyArray:
    return shaped(outflux, (), "outflux", 0) * v.value


def _exchange(u: Field, v: Field, h: Array) -> AnyArray:
    return shaped(h, (), "robin's h", 0) * u.value * v.value


def _ambient(v: Field, h: Array, u_far: Array) -> AnyArray:
    return h * shaped(u_far, (), "robin's u_far", 0) * v.value


def _conditions(given: Outflux | Robin) -> Iterator[tuple[Place, object]]:
    """Each place with its value, less what later entries take from it."""
    entries = by_place(given)
    for k, (place, value) in enumerate(entries):
        later = tuple(as_place(other) for other, _ in entries[k + 1 :])
        yield (Without(as_place(place), later) if later else place), value


def poisson_forms(
    alpha: CoefficientLike = 1.0,
    f: CoefficientLike = 0.0,
    outflux: Outflux = None,
    robin: Robin = None,
) -> tuple[Form, Form]:
    """The forms that `solve_poisson` solves, to build on or to give to `reaction`.

    Args:
        alpha: The conductivity.
        f: The source.
        outflux: As for `solve_poisson`.
        robin: As for `solve_poisson`.

    Returns:
        The forms `(a, L)`.

    Raises:
        ValueError: If a Robin condition is not a pair.

    Examples:
        >>> fem.poisson_forms(outflux={"left": 1.0})
        (<Form dx(u, v, alpha=…)>, <Form dx(v, f=…) - ds(v, on='left', outflux=…)>)
    """
    a, L = dx(_diffusion, alpha=alpha), dx(_source, f=f)
    for place, value in _conditions(outflux):
        L -= ds(_outflow, on=place, outflux=cast(CoefficientLike, value))
    for place, pair in _conditions(robin):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"robin takes a pair (h, u_far) for each place, not {pair!r:.80}.")
        a += ds(_exchange, on=place, h=pair[0])
        L += ds(_ambient, on=place, h=pair[0], u_far=pair[1])
    return a, L


class _Options(Options, total=False):
    outflux: Outflux
    robin: Robin


@overload
def solve_poisson(
    V: FunctionSpace,
    alpha: CoefficientLike = ...,
    f: CoefficientLike = ...,
    *,
    full_output: Literal[False] = ...,
    **options: Unpack[_Options],
) -> Function: ...
@overload
def solve_poisson(
    V: FunctionSpace,
    alpha: CoefficientLike = ...,
    f: CoefficientLike = ...,
    *,
    full_output: Literal[True],
    **options: Unpack[_Options],
) -> tuple[Function, Info]: ...
@overload
def solve_poisson(
    V: FunctionSpace,
    alpha: CoefficientLike = ...,
    f: CoefficientLike = ...,
    *,
    full_output: bool,
    **options: Unpack[_Options],
) -> Function | tuple[Function, Info]: ...
def solve_poisson(
    V: FunctionSpace,
    alpha: CoefficientLike = 1.0,
    f: CoefficientLike = 0.0,
    *,
    dirichlet: Dirichlet = None,
    outflux: Outflux = None,
    robin: Robin = None,
    solver: AnySolver | None = None,
    full_output: bool = False,
) -> Functions | tuple[Functions, Info]:
    """Solve −∇·(α∇u) = f.

    Facets with no condition are insulated. With neither `dirichlet` nor `robin` the solution has
    zero mean, and ∫f and ∫h must agree but for the mesh's own error, which is removed.

    Args:
        V: A scalar, continuous space.
        alpha: A coefficient: a positive scalar, or a positive definite tensor. A complex one need
            only be finite and not zero.
        f: A coefficient, the source.
        dirichlet: `{place: coefficient}`, the values of u. Here and below, a bare value is for the
            whole boundary.
        outflux: `{place: h}`, for −α ∂u/∂n = h.
        robin: `{place: (h, u_far)}`, for −α ∂u/∂n = h (u − u_far).
        solver: Any `Solver`. By default one is chosen.
        full_output: Whether to return `(result, info)`, and never raise `SolveError`.

    Returns:
        The solution, a Function of `V`.

    Raises:
        SolveError: If α is not positive, nothing holds a piece of the mesh, the sources do not
            balance, or the answer is not accurate. Traced, the result is NaN instead.
        MeshError: If a place selects nothing.

    Examples:
        >>> V = fem.FunctionSpace(fem.interval(4))
        >>> u = fem.solve_poisson(V, alpha=2.0, f=8.0, dirichlet=0.0)
        >>> print(f"{u(0.5):.3f}")
        0.500
    """
    if not isinstance(V, FunctionSpace) or V.shape:
        raise TypeError(f"solve_poisson takes a scalar FunctionSpace, not {V!r:.80}.")
    check_nodal(V, "solve_poisson", "Write the mixed form, and give it to fem.solve.")
    numbering, constraints = numbering_of(V), Constraints(V, dirichlet)
    if any(len(e.entity_nodes[e.cell.dim][0]) == len(e.nodes) for e in numbering.elements):
        raise ValueError("solve_poisson needs cells that share nodes, but this space has none.")
    constraints, terms = equation(*poisson_forms(alpha, f, outflux, robin), constraints)
    integrals = cast(list[Integral], terms)
    diffusion, exchange, sources, outflows = (
        [integral for integral in integrals if list(integral.coefficients) == [name]]
        for name in ("alpha", "h", "f", "outflux")
    )
    checks = [sign_check(i, "alpha", strictly=True, message=_BAD_ALPHA) for i in diffusion]
    checks += [sign_check(i, "h", strictly=False, message=_BAD_H) for i in exchange]

    fixed, nullspace = np.flatnonzero(constraints.fixed[0].reshape(V.num_nodes, -1)[:, 0]), []
    patches = [integral.region.patch for integral in exchange]
    held = np.concatenate([fixed, *(numbering.cell_nodes[p.block][p.cells, 0] for p in patches)])
    if not len(held) and not numbering.pieces.any():
        nullspace = [Function(V, np.ones(V.num_nodes))]
        if not constraints.is_paired:  # Otherwise the solve judges the balance.
            ((nodes,),) = constraints.order.shapes([(V.num_nodes,)])
            checks.append(_balance_check(sources, outflows, nodes))
    elif loose := floating_piece(numbering, held):
        message = f"nothing holds {loose}. Give each piece a dirichlet or a robin condition."
        checks.append(Check(np.False_, lambda: message))
    valid = verify(checks, full_output)

    elliptic = not is_complex([integral.coefficients for integral in diffusion + exchange])
    regular = not exchange or not floating_piece(numbering, fixed)
    traits = Traits(elliptic=elliptic, regular=regular, counted=full_output)
    balanced = not constraints.is_paired
    found = solve_linear(integrals, constraints, solver, traits, nullspace, valid, balanced)
    return found.deliver(full_output)


def _balance_check(sources: list[Integral], outflows: list[Integral], nodes: int) -> Check:
    errors = list(map(LoadError.of, sources + outflows))
    holds, source, outflow = _balance(sources, outflows, errors, nodes)
    return Check(
        holds,
        lambda: (
            f"sources and outflux do not balance: ∫f = {concrete(source):.6g} but ∫h = "
            f"{concrete(outflow):.6g}. With no dirichlet or robin condition they must be equal."
        ),
    )


@compiled
def _balance(
    sources: list[Integral], outflows: list[Integral], errors: list[LoadError], nodes: int
) -> tuple[Array, ...]:
    (sources, outflows), one = stop_gradient((sources, outflows)), [(jnp.ones(nodes),)]
    # These are terms of a − L, in which the source has a minus sign.
    sink, outflow = (integrate_all(part, one) for part in (sources, outflows))
    explained = total(error.bound(own, one) for error, own in zip(errors, sources + outflows))
    return ~(jnp.abs(sink + outflow) > explained), -sink, outflow
