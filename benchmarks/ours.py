"""The gradient step in jaxfem, through its public interface."""

import jax
import jax.numpy as jnp
import numpy as np
from peers import LAME, RTOL

import jaxfem as fem


def elastic_energy(u, v, alpha):
    strain = (u.grad + u.grad.T) / 2
    return alpha * (2 * jnp.sum(strain * v.grad) + LAME * jnp.trace(u.grad) * jnp.trace(v.grad))


class Problem:
    def __init__(self, points, cells, degree=1, elastic=False):
        self.mesh, self.elastic = fem.Mesh(points, cells), elastic
        self.V = fem.FunctionSpace(self.mesh, degree, (self.mesh.dim,) if elastic else ())

    def solve(self, values, f=1.0, **options):
        alpha = fem.per_cell(self.mesh, values)
        options.setdefault("solver", fem.CG(RTOL if jax.config.jax_enable_x64 else None))
        if not self.elastic:
            return fem.solve_poisson(self.V, alpha, f, dirichlet=0.0, **options)
        a, L = fem.dx(elastic_energy, alpha=alpha), fem.dx(lambda v, f: f * v.value[-1], f=f)
        return fem.solve(a, L, self.V, dirichlet=0.0, **options)

    def loss(self, values, **options):
        """Σ u² over the vertices, which come first at any degree."""
        return jnp.sum(self.solve(values, **options).values[: len(self.mesh.points)] ** 2)


def iterations(solve):
    """Those of CG, in all passes of the refinement."""
    info = solve(solver=fem.CG(RTOL), full_output=True)[1]
    assert info.converged, info
    return int(info.iterations)


def jaxfem_step(points, cells, degree, elastic, batch):
    jax.config.update("jax_enable_x64", True)
    gradient = jax.value_and_grad(Problem(points, cells, degree, elastic).loss)
    if batch == 1:
        step = jax.jit(gradient)
        return lambda values: tuple(map(np.asarray, step(values)))
    many = jax.jit(jax.vmap(gradient))
    scales = np.linspace(1, 2, batch)[:, None]
    return lambda values: tuple(np.asarray(x)[0] for x in many(scales * values))
