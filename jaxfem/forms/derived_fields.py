"""Coefficients that are computed from Functions, in whichever cell asks for them."""

import math
from collections.abc import Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxfem.core import (
    AnyArray,
    Team,
    as_float,
    as_tuple,
    compiled,
    float_dtype,
    is_complex,
    is_required,
    map_items,
    narrowed,
    nested_like,
    number_dtype,
    parameters_of,
    replace,
    sparing,
)
from jaxfem.forms.degrees import Degrees
from jaxfem.forms.form import Form, Integrand, Term, check_fields, dx, term_of
from jaxfem.forms.kernel import Input, Kernel
from jaxfem.forms.measures import Cells
from jaxfem.mesh import Mesh, Place, check_mesh, coordinates, preferring_moved, topology_of
from jaxfem.spaces import (
    NO_TIME,
    Coefficient,
    CoefficientLike,
    Function,
    Gradient,
    Index,
    Nodal,
    Quantity,
    Region,
    Samples,
    Time,
    as_factor,
    as_points,
    as_real,
    at_each,
    check_function,
    foreign_points,
    located,
    positions_on,
    spot_regions,
)

_NAME = "the derived field"


class Derived(Coefficient):
    """What `derived` returns. It is a coefficient, and a pytree."""

    kernel: Kernel
    inputs: list[Coefficient | None]  # For the kernel's. None for x and t, and for what is unread.
    mesh: Mesh
    default_time: Time
    scale: Float[AnyArray, ""]
    foreign: bool = eqx.field(static=True, default=False)

    __array_ufunc__ = None  # So that a NumPy scalar on the left leaves the product to us.

    def __repr__(self) -> str:
        return f"<Derived field of shape {self.kernel.shape}>"

    def __call__(self, points: ArrayLike) -> Float[Array, "..."]:
        """The values at any points of the mesh.

        Args:
            points: As for a Function.

        Returns:
            An array with a value in the place of each point.

        Raises:
            MeshError: If a point lies outside the mesh. Traced, that gives NaN.
        """
        return self._at(points, beside=None)

    def _at(self, points: ArrayLike, beside: ArrayLike | None) -> Float[Array, "..."]:
        own, mesh_points = self.onto(self.mesh), coordinates(self.mesh)
        x = as_points(self.mesh, points, "points")
        flat = x.reshape(-1, self.mesh.dim)
        found = located(self.mesh, mesh_points, flat, beside)
        result = jnp.zeros((len(flat), *self.shape), self._dtype)
        for which, region in spot_regions(self.mesh, mesh_points, found, as_float(1, "weight")):
            assert region.spots is not None
            result = _filled(result, which, own.sample(region), region.spots.weights)
        return result.reshape(*x.shape[:-1], *self.shape) if x.ndim > 1 else result[0]

    def __getitem__(self, index: Index) -> "Derived":
        if not self.shape:
            raise TypeError("a scalar derived field has no components. Call it for its values.")
        chosen = np.arange(math.prod(self.shape)).reshape(self.shape)[index]
        return derived(lambda whole: whole.ravel()[chosen], whole=self)

    @property
    def real(self) -> "Derived":
        """The real part."""
        return derived(lambda whole: whole.real, whole=self)

    @property
    def imag(self) -> "Derived":
        """The imaginary part."""
        return derived(lambda whole: whole.imag, whole=self)

    def __mul__(self, factor: ArrayLike) -> "Derived":
        return replace(self, scale=narrowed(self.scale) * as_factor(factor, "a derived field"))

    __rmul__ = __mul__

    def __neg__(self) -> "Derived":
        return self * -1

    def __truediv__(self, divisor: ArrayLike) -> "Derived":
        return self * (1 / as_factor(divisor, "a derived field"))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.kernel.shape

    def sample(self, region: Region, t: Time = None) -> Samples:
        if self.foreign:
            return self._at(*foreign_points(region))
        check_mesh(self.mesh, region.mesh, self.name)
        samples = [self._read(k, region, t) for k in range(len(self.inputs))]
        return _computed(region.team, self.kernel, self.scale, samples)

    def _read(self, position: int, region: Region, t: Time) -> Samples:
        input, given = self.kernel.inputs[position], self.inputs[position]
        if given is not None:
            return given.sample(region, t)
        if not self.kernel.reads(position):
            return np.zeros((1, 1, *input.shape), float_dtype())
        if input.kind == "x":
            return positions_on(region)
        if (now := self.default_time if t is None else t) is None:
            raise ValueError(f"{self.name} {NO_TIME}")
        return now[None, None]

    def spec_on(self, region: Region, t: Time) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self._dtype)

    @property
    def _dtype(self) -> np.dtype:
        return number_dtype(self.kernel.is_complex or is_complex(self.scale))

    def degree(self, block: int) -> float:
        if self.foreign:
            return math.inf
        geometry = topology_of(self.mesh).blocks[block].element.degree
        degrees = {
            input: given.degree(block) if given else geometry * (input.kind == "x")
            for input, given in zip(self.kernel.inputs, self.inputs)
        }
        return max(self.kernel.degree(lambda input: Degrees(0, degrees[input])).highest, 0)

    @property
    def inverse_power(self) -> float:
        powers = dict(zip(self.kernel.inputs, (c.inverse_power if c else 0 for c in self.inputs)))
        return max(self.kernel.degree(lambda input: Degrees(0, powers[input])).highest, 0)

    def sources(self) -> list[Nodal]:
        found = [u for given in self.inputs if given for u in given.sources()]
        return [replace(u, foreign=self.foreign) for u in found]

    def onto(self, mesh: Mesh) -> Coefficient:
        return replace(self, foreign=topology_of(self.mesh) != topology_of(mesh))

    @property
    def uses_time(self) -> bool:
        return any(
            given.uses_time if given else input.kind == "t" and self.kernel.reads(k)
            for k, (input, given) in enumerate(zip(self.kernel.inputs, self.inputs))
        )

    @property
    def is_continuous(self) -> bool:
        return all(given.is_continuous for given in self.inputs if given)


def derived(
    function: Integrand,
    /,
    *fields: Function | Sequence[Function],
    **coefficients: CoefficientLike,
) -> Derived:
    """A coefficient that is computed from Functions, such as a stress.

    It is evaluated in the cell that asks for it, so it jumps where they or their gradients do.

    Args:
        function: Written like an integrand of `dx`, but it may give an array of any shape.
        *fields: A Function for each of its fields, or a tuple of them for a mixed one.
        **coefficients: As for `dx`.

    Returns:
        A field that can be called at points. It goes wherever a coefficient goes, and to
        `integrate`, `write` and `plot.function`. As for a Function, `stress[0, 1]` is a component,
        and it scales by numbers.

    Raises:
        TypeError: If the fields are not the function's, or there is no Function at all.
        MeshError: If the Functions live on different meshes.

    Examples:
        >>> u = fem.Function(fem.FunctionSpace(fem.interval(2)), [0, 1, 3])
        >>> stress = fem.derived(lambda u, E: E * u.grad[0], u, E=10.0)
        >>> print(stress([0.25, 0.75]), fem.integrate(stress))
        [20. 40.] 30.0
    """
    term = term_of(function, Cells(None), None, coefficients)
    check_fields(Form((term,)), len(fields), "the function of derived")
    functions = [[as_real(_as_field(u)) for u in as_tuple(field)] for field in fields]
    mesh = _common_mesh(term, [u for field in functions for u in field])

    probe, zero = Cells(None).regions(mesh, mesh.points)[0].subset(slice(1)), as_float(0, "t")
    specs = {name: c.spec_on(probe, zero) for name, c in term.coefficients.items()}
    spaces = [nested_like(f, [u.space for u in own]) for f, own in zip(fields, functions)]
    kernel = Kernel.of(term, spaces, specs, timed=True, dim=mesh.dim, result="array")

    def source(input: Input) -> Coefficient | None:
        if input.field:
            u = functions[input.field][input.space]
            return Nodal(input.name, u, cast(Quantity, input.kind), foreign=False)
        return term.coefficients.get(input.name)

    inputs = [source(x) if kernel.reads(k) else None for k, x in enumerate(kernel.inputs)]
    time = parameters_of(function).get("t")
    default = None if time is None or is_required(time) else as_float(time.default, "t")
    return Derived(_NAME, kernel, inputs, mesh, default, scale=as_float(1, "scale"))


def _as_field(given: object) -> Function:
    if isinstance(given, Derived | Gradient):
        raise TypeError(
            "a field of derived must be a Function. Give a gradient or another derived field by "
            "name, and it arrives as an array: fem.derived(lambda s: s.trace(), s=stress)."
        )
    return check_function(given, "derived")


def _common_mesh(term: Term, fields: list[Function]) -> Mesh:
    given = [u.function for c in term.coefficients.values() for u in c.sources()]
    meshes = [u.space.mesh for u in fields + given]
    if not meshes:
        raise TypeError(
            "derived needs a Function, as a field or a coefficient. A function of x alone is a "
            "coefficient as it is."
        )
    for mesh in meshes:
        check_mesh(mesh, meshes[0], "one Function of derived")
    return preferring_moved(meshes)


@sparing
@compiled
def _computed(team: Team, kernel: Kernel, scale: Array, samples: list[Samples]) -> Samples:
    points = max(x.shape[1] for x in samples)

    def on_item(own: dict[int, Samples]) -> Array:
        return scale * jax.vmap(kernel.__call__)(
            [at_each(own.get(k, x[0]), points) for k, x in enumerate(samples)]
        )

    varying = {k: x for k, x in enumerate(samples) if len(x) > 1}
    return team.each(map_items)(on_item, varying) if varying else on_item({})[None]


@compiled
def _filled(result: Array, which: Array, samples: Samples, weights: Array) -> Array:
    weights = jnp.expand_dims(weights, range(1, result.ndim))
    return result.at[which].add(jnp.where(weights == 0, 0, weights * samples[:, 0]))


def tested(field: Derived, on: Place | None = None) -> Form:
    """The integral of its product with a test function."""
    return dx(lambda v, field: jnp.sum(field * v.value), on=on, field=field)


def as_derived(field: Function | Gradient | Derived, call: str) -> Derived:
    if isinstance(field, Derived):
        return field
    if isinstance(field, Gradient):
        return derived(lambda u: u.grad, field.function)
    return derived(lambda u: u.value, check_function(field, call))
