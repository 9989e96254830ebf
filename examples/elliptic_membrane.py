"""NAFEMS LE1: a quarter of an elliptic ring in plane stress, pulled on its outer edge."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
E, nu, pull = 210e3, 0.3, 10.0  # MPa

# A grid of quadratic cells, graded towards the stress peak and bent into the ring.
grid = fem.unit_square(10 if quick else 16, "quad")
nodes = fem.FunctionSpace(grid.with_points(grid.points * (0.2 + 0.8 * grid.points)), 2)
across, along = nodes.points.T
x = (2 + 1.25 * across) * np.cos(np.pi / 2 * along)
y = (1 + 1.75 * across) * np.sin(np.pi / 2 * along)
mesh = fem.Mesh(np.stack([x, y], axis=1), {"quad9": nodes.cell_nodes})
outer = lambda x: (x[0] / 3.25) ** 2 + (x[1] / 2.75) ** 2 > 1 - 1e-9


def stress(gradient):
    strain = (gradient + gradient.T) / 2
    return E / (1 - nu**2) * ((1 - nu) * strain + nu * jnp.trace(strain) * jnp.eye(2))


u = fem.solve(
    fem.dx(lambda u, v: jnp.sum(stress(u.grad) * v.grad)),
    fem.ds(lambda v, n: pull * n @ v.value, on=outer),
    fem.FunctionSpace(mesh, 3, shape=(2,)),
    dirichlet={(lambda x: x[0] < 1e-9): (0.0, None), (lambda x: x[1] < 1e-9): (None, 0.0)},
)
peak = stress(u.grad([2.0, 0.0]))[1, 1]
print(f"σ_yy(2, 0) = {peak:.1f} MPa (NAFEMS 92.7)")

W = fem.FunctionSpace(mesh, 2)
sigma_yy = fem.Function(W, jax.vmap(stress)(u.grad(W.points))[:, 1, 1])
fem.plot.function(sigma_yy, label="σ_yy, MPa").figure.savefig("elliptic_membrane.png", dpi=80)
