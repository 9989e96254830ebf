"""Elastography: recover a stiffness field from noisy displacements under a known load."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
mesh = fem.unit_square(10 if quick else 32, "quad")
W = fem.FunctionSpace(mesh)


def true_log_stiffness(x):
    return 1.2 * jnp.exp(-25 * jnp.sum((x - jnp.array([0.6, 0.45])) ** 2))


def energy(u, v, m):
    strain = (u.grad + u.grad.T) / 2
    return jnp.exp(m) * (2 * jnp.sum(strain * v.grad) + jnp.trace(u.grad) * jnp.trace(v.grad))


def displacement(log_stiffness, degree):
    a, L = fem.dx(energy, m=log_stiffness), fem.ds(lambda v: -v.value[1], on="top")
    V = fem.FunctionSpace(mesh, degree, shape=(2,))
    return fem.solve(a, L, V, dirichlet={"bottom": 0.0}, solver=fem.Direct())(mesh.points)


clean = displacement(true_log_stiffness, 2)
noise = 0.002 * jnp.abs(clean).max()
readings = clean + noise * np.random.default_rng(0).standard_normal(clean.shape)


def loss(m):
    return jnp.mean(((displacement(m, 1) - readings) / noise) ** 2) + 0.03 * fem.tikhonov(m)


start, truth = fem.interpolate(0.0, W), fem.interpolate(true_log_stiffness, W)
result = fem.fit(loss, start)
error = fem.errornorm(result.params, truth) / fem.errornorm(start, truth)
print(f"greatest stiffness: {np.exp(result.params.values.max()):.2f} (true {np.exp(1.2):.2f})")
print(f"relative L2 error of its logarithm: {error:.2f}")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, title, m in zip(axes, ("True ln(stiffness)", "Recovered"), (truth, result.params)):
    fem.plot.function(m, ax, vmin=0, vmax=1.2).set_title(title)
figure.savefig("recover_stiffness.png", dpi=80)
