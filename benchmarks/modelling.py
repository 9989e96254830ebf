"""The costs of load paths, explicit steps, global unknowns and bounds, as ratios within one run.

python benchmarks/modelling.py [plasticity] [sound] [elastic_waves] [global_unknown] [obstacle]
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from racing import in_turns

import jaxfem as fem

MASS = fem.dx(lambda u, v: jnp.sum(u.value * v.value))


def forward_and_gradient(loss, x, *others, rounds=2):
    calls = [functools.partial(jax.jit(f), x) for f in (loss, jax.value_and_grad(loss))]
    return in_turns([*calls, *others], rounds)


def plasticity(n=158, steps=20):
    """A clamped square in plane strain, pulled to three times its yield strain and let back."""
    mesh, shear, bulk, hardening = fem.unit_square(n, "quad"), 80e9, 170e9, 10e9
    V, Q = fem.FunctionSpace(mesh, 1, (2,)), fem.QuadratureSpace(mesh, 2, (10,))

    def update(u, history, strength):
        strain, plastic = jnp.pad((u.grad + u.grad.T) / 2, (0, 1)), history[:9].reshape(3, 3)
        trial = 2 * shear * (strain - strain.trace() / 3 * jnp.eye(3) - plastic)
        size = jnp.sqrt(1.5 * jnp.sum(trial**2) + 1)
        slip = jnp.maximum(size - strength - hardening * history[9], 0) / (3 * shear + hardening)
        flow = 1.5 * slip * trial / size
        stress = trial - 2 * shear * flow + bulk * strain.trace() * jnp.eye(3)
        return stress[:2, :2], history + jnp.append(flow.ravel(), slip)

    def work(u, v, history, strength):
        return jnp.sum(update(u, history, strength)[0] * v.grad)

    def loss(strengths):
        def step(state, pull):
            given = {"history": state[1], "strength": fem.per_cell(mesh, strengths)}
            held = {"left": 0.0, "right": (pull, 0.0)}
            u = fem.solve_nonlinear(fem.dx(work, **given), state[0], dirichlet=held)
            new = fem.derived(
                lambda u, history, strength: update(u, history, strength)[1], u, **given
            )
            return (u, fem.interpolate(new, Q)), u([0.5, 1.0])[1]

        start = fem.interpolate(0.0, V), fem.interpolate(0.0, Q)
        pulls = 4e-3 * jnp.sin(jnp.linspace(0, 2.4, steps + 1)[1:])
        return jnp.sum(jax.lax.scan(step, start, pulls)[1] ** 2)

    strengths = 250e6 * (1 + np.sin(7 * mesh.centroids.sum(1)) / 10)
    forward, gradient = forward_and_gradient(loss, strengths, rounds=1)
    print(
        f"{steps} plastic steps, {V.num_dofs} unknowns: {forward:.1f} s, and with the gradient "
        f"{gradient / forward:.2f} forward runs"
    )


def waves(name, V, work, steps=2000):
    """A point source and ten sensors, with a stiffness in every cell."""
    mesh, sensors = V.mesh, np.linspace([0.1, 0.8], [0.9, 0.9], 10)
    times, rest = 0.3 / mesh.num_cells**0.5 * np.arange(steps + 1), fem.interpolate(0.0, V)
    source = fem.dp(lambda v, t: jnp.exp(-((30 * t - 3) ** 2)) * jnp.sum(v.value), at=[0.4, 0.6])

    def loss(stiffness):
        F = fem.dx(work, k=fem.per_cell(mesh, stiffness)) - source
        options = {
            "dirichlet": 0.0,
            "scheme": "central_difference",
            "observe": lambda u: u(sensors),
        }
        return jnp.sum(fem.solve_dynamics(MASS, F, rest, rest, times, **options) ** 2)

    K, x = fem.assemble(fem.dx(work, k=1.0), V, V).to_scipy(), np.ones(V.num_dofs)
    stiffness = 1 + np.sin(7 * mesh.centroids.sum(1)) / 10

    def products():
        for _ in range(steps // 4):
            K @ x

    forward, gradient, csr = forward_and_gradient(loss, stiffness, products)
    print(
        f"{steps} explicit steps of {name}, {V.num_dofs} unknowns: {forward:.1f} s, or "
        f"{forward / (4 * csr):.2f} CSR products a step, and with the gradient "
        f"{gradient / forward:.2f} forward runs"
    )


def sound():
    waves("sound", fem.FunctionSpace(fem.unit_square(499)), lambda u, v, k: k * u.grad @ v.grad)


def elastic_waves():
    def work(u, v, k):
        return k * (jnp.sum((u.grad + u.grad.T) * v.grad) + u.grad.trace() * v.grad.trace()) / 3

    waves("elastic waves", fem.FunctionSpace(fem.unit_square(353), 1, (2,)), work)


def global_unknown():
    """The source that gives u a mean of one, beside a solve with a known source."""
    for mesh in fem.unit_square(100), fem.unit_square(500), fem.unit_cube(45):
        V, R, load = fem.FunctionSpace(mesh), fem.ConstantSpace(mesh), fem.dx(lambda v: v.value)

        def plain(k, V=V, load=load):
            return fem.solve(fem.dx(lambda u, v: k * u.grad @ v.grad), load, V, dirichlet=0.0)

        def bordered(k, V=V, R=R):
            def work(u, v):
                (u, G), (v, H) = u, v
                return k * u.grad @ v.grad - G.value * v.value - u.value * H.value

            L = fem.dx(lambda v: -v[1].value)
            return fem.solve(fem.dx(work), L, (V, R), dirichlet=(0.0, None))

        one, both = in_turns([functools.partial(jax.jit(f), 1.0) for f in (plain, bordered)])
        print(
            f"a ConstantSpace beside {V.num_dofs} unknowns in {mesh.dim}D: {both / one:.2f} solves"
        )


def obstacle():
    """A membrane over a hemisphere."""
    cap = lambda x: jnp.where(x @ x < 1, jnp.sqrt(jnp.abs(1 - x @ x)), -1)
    for n in 16, 64, 256:
        guess = fem.interpolate(0.0, fem.FunctionSpace(fem.disk(n, 2.0)))
        energy, options = fem.dx(lambda u: u.grad @ u.grad), {"dirichlet": 0.0, "full_output": True}
        info = fem.minimize(energy, guess, bounds=(cap, None), **options)[1]
        print(f"an obstacle under {guess.space.num_dofs} unknowns: {info}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {f.__name__: f for f in (plasticity, sound, elastic_waves, global_unknown, obstacle)}
    for name in sys.argv[1:] or parts:
        parts[name]()
