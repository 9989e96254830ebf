"""Cook's membrane: a tapered panel, clamped on the left and sheared on the right."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
nu = 1 / 3
grid = fem.unit_square(8 if quick else 16, "quad")
s, t = (1 - np.cos(np.pi * grid.points.T)) / 2  # Graded towards the corners.
mesh = grid.with_points(np.stack([48 * s, 44 * s + (44 - 28 * s) * t], axis=1))


def stress(gradient):
    strain = (gradient + gradient.T) / 2
    return ((1 - nu) * strain + nu * jnp.trace(strain) * jnp.eye(2)) / (1 - nu**2)


u = fem.solve(
    fem.dx(lambda u, v: jnp.sum(stress(u.grad) * v.grad)),
    fem.ds(lambda v: v.value[1] / 16, on="right"),
    fem.FunctionSpace(mesh, 3, shape=(2,)),
    dirichlet={"left": 0.0},
)
lift = u([48.0, 52.0])[1]
print(f"u_y(48, 52) = {lift:.2f} (published 23.97)")
fem.plot.function(u, label="displacement").figure.savefig("cooks_membrane.png", dpi=80)
