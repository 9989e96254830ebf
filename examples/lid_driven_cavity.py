"""The lid-driven cavity at Re = 100, with Taylor-Hood elements."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
grid = fem.unit_square(12 if quick else 32)
mesh = grid.with_points((1 - np.cos(np.pi * grid.points)) / 2)  # Graded towards the walls.
V, Q = fem.FunctionSpace(mesh, 2, shape=(2,)), fem.FunctionSpace(mesh, 1)


def navier_stokes(state, test):
    (u, p), (v, q) = state, test
    momentum = jnp.sum(u.grad * v.grad) / 100 + (u.grad @ u.value) @ v.value
    return momentum - p.value * jnp.trace(v.grad) - q.value * jnp.trace(u.grad)


u, p = fem.solve_nonlinear(
    fem.dx(navier_stokes),
    (fem.interpolate(0.0, V), fem.interpolate(0.0, Q)),
    dirichlet=({"top": (1.0, 0.0), ("left", "right", "bottom"): 0.0}, None),
    nullspace=[(None, fem.interpolate(1.0, Q))],
)
centre = u([0.5, 0.5])[0]
print(f"u_x(0.5, 0.5) = {centre:.3f} (Ghia, Ghia and Shin -0.206, good to about 2%)")
fem.plot.function(u, label="speed").figure.savefig("lid_driven_cavity.png", dpi=80)
