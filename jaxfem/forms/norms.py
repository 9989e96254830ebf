"""Integrals and norms of Functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfem.core import AnyArray, as_number, compiled, float_dtype, is_complex, safe_sqrt, sparing
from jaxfem.forms.assembler import assemble
from jaxfem.forms.derived_fields import Derived, as_derived, tested
from jaxfem.forms.field import Field
from jaxfem.forms.form import dx
from jaxfem.mesh import Place, topology_of
from jaxfem.spaces import (
    Coefficient,
    CoefficientLike,
    Constant,
    ConstantSpace,
    Formula,
    Function,
    Gradient,
    Nodal,
    Piecewise,
    Region,
    Samples,
    Time,
    as_coefficient,
    check_function,
    nodal_values,
    numbering_of,
    projectors_on,
    shaped,
)

_root = sparing(compiled(safe_sqrt))


def integrate(u: Function | Gradient | Derived, on: Place | None = None) -> Float[Array, "*shape"]:
    """The integral of a Function, of its gradient or of a derived field.

    Args:
        u: The field.
        on: A place of cells. By default all.

    Returns:
        The integral of each component.

    Raises:
        TypeError: If `u` is none of these.
        MeshError: If the place selects no cells.

    Examples:
        >>> u = fem.interpolate(lambda x: x[0], fem.FunctionSpace(fem.interval(4)))
        >>> print(fem.integrate(u))
        0.5
    """
    if isinstance(u, Function) and not numbering_of(u.space).has_moments:
        weights = assemble(dx(lambda v: jnp.sum(v.value), on=on), u.space)
        return sparing(jnp.multiply)(weights, nodal_values(u)).sum(0)
    field = as_derived(u, "integrate")
    return assemble(tested(field, on), ConstantSpace(field.mesh, field.shape))[0]


def errornorm(u: Function, exact: CoefficientLike, norm: str = "L2") -> Float[Array, ""]:
    """The norm of u − exact, with a quadrature that is finer than the usual one.

    Args:
        u: The Function.
        exact: Any coefficient. A Function may live on another mesh.
        norm: `"L2"`, or `"H1"`, which includes the L2 part.

    Returns:
        The norm.

    Raises:
        ValueError: If there is no such norm, or `exact` has another shape.

    Examples:
        >>> u = fem.interpolate(lambda x: x[0], fem.FunctionSpace(fem.interval(4)))
        >>> print(f"{fem.errornorm(u, 0.0):.4f}")  # The root of 1/3.
        0.5774
    """
    if norm not in ("L2", "H1"):
        raise ValueError(f'norm must be "L2" or "H1", but is {norm!r}.')
    V = check_function(u, "errornorm").space
    topology = topology_of(V.mesh)
    target = as_coefficient(exact, "exact").onto(V.mesh)
    numberings = [numbering_of(V), *(numbering_of(p.function.space) for p in target.sources())]
    geometry = max(block.element.degree for block in topology.blocks)
    fine = 2 * max(numbering.degree for numbering in numberings) + 4 + topology.dim * (geometry - 1)
    degree = None if any(numbering.is_at_rule for numbering in numberings) else fine

    def integral(size: Callable[[Array], Array]) -> Array:
        def value(u: Field, exact: Array) -> Array:
            return size(u.value - shaped(exact, u.value.shape, "exact", 0))

        def slope(u: Field, exact: Array, grad: Array) -> Array:
            grad = grad.reshape(u.grad.shape) if grad.size == u.grad.size else grad
            return value(u, exact) + size(u.grad - jnp.broadcast_to(grad, u.grad.shape))

        if norm == "L2":
            return assemble(dx(value, degree=degree, exact=target), u)
        grad = _Tangential("exact", _gradient(target))
        return assemble(dx(slope, degree=degree, exact=target, grad=grad), u)

    if float_dtype() == np.float64:
        return _root(integral(squares))
    # In float32 the square of a norm may be out of range, so its size is found first.
    volume = float(np.ptp(topology.points, axis=0).max()) ** topology.dim
    unit = lax.stop_gradient(integral(lambda error: jnp.abs(error / volume).sum())) * volume**0.5
    unit = jnp.where(unit > 0, unit, 1)
    return unit * _root(integral(lambda error: squares(error / unit)))


def squares(x: AnyArray) -> Float[Array, ""]:
    """The sum of the squared magnitudes."""
    return jnp.sum(x.real**2 + x.imag**2 if is_complex(x) else x**2)


def _gradient(c: Coefficient) -> Coefficient:
    if isinstance(c, Piecewise):
        return Piecewise(c.name, c.places, tuple(map(_gradient, c.pieces)))
    if isinstance(c, Nodal) and c.quantity == "value":
        return Nodal(c.name, c.function, "grad", c.foreign)
    if isinstance(c, Formula):
        return as_coefficient(jax.jacfwd(lambda x: as_number(c.function(x), c.name)), c.name)
    if isinstance(c, Constant):
        return as_coefficient(lambda x: jnp.zeros((*c.value.shape, len(x))), c.name)
    raise ValueError("the H1 norm needs the gradient of exact. Project it onto a space first.")


class _Tangential(Coefficient):
    """A gradient without its part normal to an embedded line or surface, which u cannot have."""

    gradient: Coefficient

    def sample(self, region: Region, t: Time = None) -> Samples:
        samples = self.gradient.sample(region, t)
        if region.topology.dim == region.mesh.dim:
            return samples
        return jnp.einsum(
            "cq...d,cqde->cq...e", samples, projectors_on(region), precision="highest"
        )
