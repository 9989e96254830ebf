"""Hill's sphere under inner pressure, and then a steel's law recovered from its load curve."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
E, nu, a, b = 200e9, 0.3, 0.1, 0.2
shear, bulk = E / 2 / (1 + nu), E / 3 / (1 - 2 * nu)
mesh = fem.interval(10 if quick else 40, a, b)  # Along the radius.
V, Q = fem.FunctionSpace(mesh, 2), fem.QuadratureSpace(mesh, 3)


def strains(u, x):
    """The change of volume, and the hoop strain less the radial one."""
    return u.grad[0] + 2 * u.value / x[0], u.value / x[0] - u.grad[0]


def flow(u, x, plastic, law):
    """The new plastic strain, for a yield stress and a hardening modulus."""
    excess = 2 * shear * (strains(u, x)[1] - 1.5 * plastic) - law[0] - law[1] * plastic
    return plastic + jnp.maximum(excess, 0) / (3 * shear + law[1])


def work(u, v, x, plastic, law):
    (swelling, distortion), (dv, dd) = strains(u, x), strains(v, x)
    elastic = distortion - 1.5 * flow(u, x, plastic, law)
    return x[0] ** 2 * (bulk * swelling * dv + 4 / 3 * shear * elastic * dd)


@jax.jit
def load_curve(law, pressures):
    def step(state, p):
        F = fem.dx(work, plastic=state[1], law=law) - p * a**2 * fem.dp(lambda v: v.value, "left")
        u = fem.solve_nonlinear(F, state[0])
        return (u, fem.interpolate(fem.derived(flow, u, plastic=state[1], law=law), Q)), u(b)

    return jax.lax.scan(step, (fem.interpolate(0.0, V), fem.interpolate(0.0, Q)), pressures)[1]


Y, fronts = 250e6, np.linspace(a, 0.9 * b, 12)
pressures = 2 * Y * np.log(fronts / a) + 2 * Y / 3 * (1 - fronts**3 / b**3)
found, hill = load_curve(jnp.array([Y, 0]), pressures), Y * fronts**3 * (1 - nu) / (E * b**2)
print(f"u(b) at {pressures[-1] / 1e6:.0f} MPa: {found[-1]:.4e} m (Hill: {hill[-1]:.4e} m)")

true, loads = jnp.array([280e6, 12e9]), np.linspace(50e6, 600e6, 12)
readings = load_curve(true, loads) * (1 + 0.002 * np.random.default_rng(0).standard_normal(12))
loss = lambda logs: jnp.mean(jnp.log(load_curve(jnp.exp(logs), loads) / readings) ** 2)
law = jnp.exp(fem.fit(loss, jnp.log(jnp.array([200e6, 30e9]))).params)
print(f"yield stress {law[0] / 1e6:.0f} MPa (true 280), hardening {law[1] / 1e9:.1f} GPa (true 12)")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(1e3 * hill, pressures / 1e6, "-", 1e3 * found, pressures / 1e6, "o")
right.plot(1e3 * load_curve(law, loads), loads / 1e6, "-", 1e3 * readings, loads / 1e6, "o")
for ax, names in (left, ["Hill", "jaxfem"]), (right, ["recovered law", "readings"]):
    ax.set(xlabel="u(b), mm", ylabel="pressure, MPa")
    ax.legend(names)
figure.savefig("plastic_sphere.png", dpi=80)
