"""Topology optimisation: lay out a limited amount of conductor to keep a heated plate cool."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
n, share = 20 if quick else 80, 0.3
mesh = fem.unit_square(n, "quad")
mesh = mesh.with_groups(facets={"sink": lambda x: (x[0] < 1e-9) & (abs(x[1] - 0.5) < 0.11)})
V = fem.FunctionSpace(mesh)


def density(design):
    """A Helmholtz filter sets the thinnest branch, and a shift keeps the amount fixed."""
    a = fem.dx(lambda u, v: (0.7 / n) ** 2 * u.grad @ v.grad + u.value * v.value)
    L = fem.dx(lambda v, design: design * v.value, design=design)
    smooth = fem.solve(a, L, V, solver=fem.CG(preconditioner=fem.Jacobi()))(mesh.centroids)

    def newton(_, shift):
        rho = jax.nn.sigmoid(smooth + shift)
        return shift - jnp.clip((rho.mean() - share) / jnp.mean(rho * (1 - rho)), -1, 1)

    return jax.nn.sigmoid(smooth + jax.lax.fori_loop(0, 20, newton, 0.0))


def loss(design):
    """The mean temperature. Cubing the density makes grey material a poor bargain."""
    alpha = fem.per_cell(mesh, 1e-3 + density(design) ** 3)
    return fem.integrate(fem.solve_poisson(V, alpha, f=1.0, dirichlet={"sink": 0.0}))


start = fem.per_cell(mesh, np.zeros(mesh.num_cells))
result = fem.fit(loss, start, optax.adam(0.2), steps=60 if quick else 200, bounds=(-12.0, 12.0))
rho = density(result.params)
print(f"mean temperature: {result.losses.min():.2f} (spread evenly: {result.losses[0]:.2f})")
print(f"share of conductor: {rho.mean():.3f} (allowed {share})")

ax = fem.plot.function(fem.per_cell(mesh, rho), cmap="magma", label="conductor", vmin=0, vmax=1)
ax.figure.savefig("heat_sink.png", dpi=80)
