"""The jobs in jaxfem, with no `solver=`. Every body is held on its left side."""

import jax
import jax.numpy as jnp
import numpy as np
from jobs import LAME, LOADS, PENALTY, SHEAR, TIME_STEP, TIME_STEPS, WEIGHT

import jaxfem as fem

HELD = {"left": 0.0}


def elasticity(V, modulus):
    """The compliance under a shear load on the right side."""

    def stiffness(u, v, E):
        stress = SHEAR * (u.grad + u.grad.T) + LAME * jnp.trace(u.grad) * np.eye(V.mesh.dim)
        return E * jnp.sum(stress * v.grad)

    load = fem.ds(lambda v: v.value[-1], on="right")
    return fem.assemble(load, fem.solve(fem.dx(stiffness, E=modulus), load, V, dirichlet=HELD))


def rubber(V, modulus):
    """The mean sag of a neo-Hookean block under its own weight."""

    def stored(u, E):
        F = u.grad + np.eye(3)
        dilation = jnp.log(jnp.linalg.det(F))
        return E * (SHEAR * ((jnp.sum(F**2) - 3) / 2 - dilation) + LAME * dilation**2 / 2)

    energy = fem.dx(lambda u, E: stored(u, E) - WEIGHT * u.value[2], E=modulus)
    return fem.integrate(fem.minimize(energy, fem.interpolate(0.0, V), dirichlet=HELD))[2]


def stirring(v, x):
    return x[0] * v.value[-1]


def stirred_flow(V, viscosity):
    """In a box that is open on the right. The velocity and the pressure come with their info."""

    def flow(trial, test, mu):
        (u, p), (v, q) = trial, test
        viscous = mu * jnp.sum(u.grad * v.grad)
        return viscous - p.value * jnp.trace(v.grad) - q.value * jnp.trace(u.grad)

    walls = dict.fromkeys(["left", "bottom", "top", "front", "back"][: 2 * V.mesh.dim - 1], 0.0)
    a, L = fem.dx(flow, mu=viscosity), fem.dx(lambda test, x: stirring(test[0], x))
    spaces = V, fem.FunctionSpace(V.mesh)
    return fem.solve(a, L, spaces, dirichlet=(walls, None), full_output=True)


def stokes(V, viscosity):
    """The power of the stirring force."""
    (u, _), _ = stirred_flow(V, viscosity)
    return fem.assemble(fem.dx(stirring), u)


def heat(V, conductivity):
    """The heat that a uniform source has left in a plate at the end."""
    a, L = fem.poisson_forms(conductivity, 1.0)
    mass, times = fem.dx(lambda u, v: u.value * v.value), TIME_STEP * np.arange(TIME_STEPS + 1)
    options = {"dirichlet": HELD, "scheme": "backward_euler", "observe": fem.integrate}
    return fem.solve_transient(mass, a - L, fem.interpolate(0.0, V), times, **options)[-1]


def sources(V, conductivity):
    """The sum of the squares of the nodal values, over a batch of sources."""

    def squares(slope):
        u = fem.solve_poisson(V, conductivity, lambda x: 1 + slope * x[1], dirichlet=HELD)
        return jnp.sum(u.values**2)

    return jax.vmap(squares)(np.arange(LOADS, dtype=float)).sum()


def darcy(V, resistance):
    """The integral of the pressure that a uniform source builds up, with none around."""

    def flow(trial, test, r):
        (u, p), (v, q) = trial, test
        return r * u.value @ v.value - p.value * v.div - q.value * u.div

    Q = fem.FunctionSpace(V.mesh, 0, family=fem.DiscontinuousElement)
    _, p = fem.solve(fem.dx(flow, r=resistance), fem.dx(lambda test: -test[1].value), (V, Q))
    return fem.integrate(p)


def maxwell(V, reluctivity):
    """The power of a current in a conductor, over one implicit step."""
    a = fem.dx(lambda u, v, nu: nu * u.curl @ v.curl + u.value @ v.value, nu=reluctivity)
    return fem.assemble(fem.dx(stirring), fem.solve(a, fem.dx(stirring), V, dirichlet=HELD))


def penalty(V, conductivity):
    """The heat that a uniform source leaves, by the symmetric interior penalty method."""

    def inner(u, v, n, k):
        du, dv = fem.jump(u.value), fem.jump(v.value)
        fluxes = fem.mean(k * (u.grad @ n)) * dv + fem.mean(k * (v.grad @ n)) * du
        return PENALTY * fem.mean(k) * du * dv - fluxes

    def outer(u, v, n, k):
        return k * (PENALTY * u.value * v.value - u.grad @ n * v.value - v.grad @ n * u.value)

    a, L = fem.poisson_forms(conductivity, 1.0)
    a += fem.dS(inner, k=conductivity) + fem.ds(outer, "left", k=conductivity)
    return fem.integrate(fem.solve(a, L, V))


FAMILIES = {
    "darcy": fem.RaviartThomasElement,
    "maxwell": fem.NedelecElement,
    "penalty": fem.DiscontinuousElement,
}


def build(job):
    jax.config.update("jax_enable_x64", True)
    generate = fem.rectangle if len(job.size) == 2 else fem.box
    mesh = generate(*job.divisions, upper=job.size, cell=job.cell)
    shape = (mesh.dim,) * (job.physics in ("elasticity", "rubber", "stokes"))
    V = fem.FunctionSpace(mesh, job.degree, shape, FAMILIES.get(job.physics, fem.LagrangeElement))
    loss = globals()[job.physics]
    step = jax.jit(jax.value_and_grad(lambda values: loss(V, fem.per_cell(mesh, values))))
    return lambda values: jax.block_until_ready(step(values))
