"""Find a heat source from noisy temperatures at a grid of sensors."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
mesh = fem.unit_square(32 if quick else 64)
V = fem.FunctionSpace(mesh)
sensors = np.stack(np.meshgrid(*[np.linspace(0.08, 0.92, 12)] * 2), axis=-1)


def true_source(x):
    bump = lambda centre: jnp.exp(-40 * jnp.sum((x - jnp.array(centre)) ** 2))
    return bump((0.3, 0.35)) + 0.7 * bump((0.7, 0.65))


clean = fem.solve_poisson(fem.FunctionSpace(mesh, 2), f=true_source, dirichlet=0.0)(sensors)
noise = 0.003 * clean.max()
readings = clean + noise * np.random.default_rng(0).standard_normal(clean.shape)


def loss(f):
    u = fem.solve_poisson(V, f=f, dirichlet=0.0)
    return jnp.sum(((u(sensors) - readings) / noise) ** 2) + 20 * fem.tikhonov(f)


start, truth = fem.interpolate(0.0, V), fem.interpolate(true_source, V)
result = fem.fit(loss, start, bounds=(0.0, None), steps=300)
error = fem.errornorm(result.params, truth) / fem.errornorm(start, truth)
print(f"total heat: {fem.integrate(result.params):.4f} (true {fem.integrate(truth):.4f})")
print(f"relative L2 error of f: {error:.2f}")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, title, f in zip(axes, ("True f", "Recovered f, and the sensors"), (truth, result.params)):
    fem.plot.function(f, ax, vmin=0, vmax=1).set_title(title)
axes[1].plot(*sensors.T, "w.", markersize=2)
figure.savefig("heat_source.png", dpi=80)
