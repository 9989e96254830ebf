"""A plume that a rotating wind carries through a quarter turn, on discontinuous elements."""

import sys

import jax
import jax.numpy as jnp

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
V = fem.FunctionSpace(
    fem.unit_square(12 if "--quick" in sys.argv else 40), 2, family=fem.DiscontinuousElement
)
wind = lambda x: jnp.array([-x[1], x[0]])
plume = lambda x: jnp.exp(-(((jnp.linalg.norm(x) - 0.6) / 0.12) ** 2))


def between_cells(u, v, x, n):
    speed = wind(x) @ n
    return speed * jnp.where(speed > 0, u.value[0], u.value[1]) * fem.jump(v.value)


a = fem.dx(lambda u, v, x: -u.value * wind(x) @ v.grad) + fem.dS(between_cells)
a += fem.ds(lambda u, v, x, n: jnp.maximum(wind(x) @ n, 0) * u.value * v.value)
inflow = fem.ds(lambda v, x, n: -jnp.minimum(wind(x) @ n, 0) * plume(x) * v.value)
u = fem.solve(a, inflow, V)

entering = fem.assemble(inflow, fem.interpolate(1.0, V))
leaving = fem.assemble(a, u, fem.interpolate(1.0, V))
peak, error = u([0.0, 0.6]), fem.errornorm(u, plume)
print(f"peak where it leaves: {peak:.4f} (exact 1), with an L2 error of {error:.1e}")
print(f"what leaves: {leaving:.10f} (what enters: {entering:.10f})")

ax = fem.plot.function(u, label="concentration")
ax.set_title("Upwind transport")
ax.figure.savefig("upwind_transport.png", dpi=80)
