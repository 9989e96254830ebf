"""A phase-field crack runs through a notched plate. With no notch, the peak stress is known."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
E, G, side, cells = 30e9, 100.0, 0.1, 14 if quick else 64  # Poisson's ratio is zero.
length = 2 * side / cells
mesh = fem.rectangle(cells, cells, upper=(side, side), cell="quad")
V, D = fem.FunctionSpace(mesh, shape=(2,)), fem.FunctionSpace(mesh)

stress = lambda slopes, d: ((1 - d) ** 2 + 1e-6) * E * (slopes + slopes.T) / 2
stored = lambda d, slopes: jnp.sum(stress(slopes, d.value) * slopes) / 2
surface = fem.dx(lambda d: G * (d.value**2 / length + length * d.grad @ d.grad) / 2)


def step(old, strain):
    """Displacement and damage in turn, until they settle. Damage cannot fall below the old."""

    def alternate(state):
        a = fem.dx(lambda u, v, d: jnp.sum(stress(u.grad, d) * v.grad), d=state[0])
        u = fem.solve(a, 0, V, dirichlet={"bottom": 0.0, "top": (0.0, strain * side)})
        d = fem.minimize(fem.dx(stored, slopes=u.grad) + surface, state[0], bounds=(old, 1.0))
        pull = fem.integrate(fem.derived(stress, slopes=u.grad, d=d))[1, 1] / side**2
        return d, pull, jnp.abs((d - state[0]).values).max()

    d, pull, _ = jax.lax.while_loop(lambda state: state[2] > 2e-3, alternate, (old, 0.0, 1.0))
    return d, pull


strains = np.sqrt(G / (3 * length * E)) * np.linspace(0, 1.6, 17 if quick else 33)
stretch = jax.jit(lambda d: jax.lax.scan(step, d, strains))
slit = lambda x: (x[0] < 0.4 * side) & (jnp.abs(x[1] - side / 2) < 0.3 * length)
_, whole = stretch(fem.interpolate(0.0, D))
crack, notched = stretch(fem.interpolate(slit, D))
known = 9 / 16 * np.sqrt(E * G / (3 * length))
print(f"peak stress with no notch: {whole.max() / 1e6:.3f} MPa (exact: {known / 1e6:.3f} MPa)")
print(f"with the notch: {notched.max() / 1e6:.3f} MPa, and {notched[-1] / 1e6:.3f} MPa at the end")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
fem.plot.function(crack, left, label="damage", vmin=0, vmax=1)
right.plot(1e3 * strains, whole / 1e6, 1e3 * strains, notched / 1e6)
right.set(xlabel="strain, ‰", ylabel="mean stress, MPa")
right.legend(["no notch", "notched"])
figure.savefig("notched_plate.png", dpi=80)
