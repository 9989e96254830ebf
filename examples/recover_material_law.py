"""Recover how conductivity depends on temperature, from thermometers in a bar that heats up."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
sensors, times = np.array([0.1, 0.25, 0.5, 0.75]), np.linspace(0, 0.4, 61)


def conductivity(u, coefficients):
    return jnp.exp(jnp.polyval(coefficients, u))


def predict(coefficients, cells, times):
    V = fem.FunctionSpace(fem.interval(cells), degree=2)
    return fem.solve_transient(
        fem.dx(lambda rate, v: rate.value * v.value),
        fem.dx(lambda u, v: conductivity(u.value, coefficients) * u.grad @ v.grad),
        fem.interpolate(0.0, V),
        times,
        dirichlet={"left": lambda x, t: jnp.tanh(10 * t)},
        observe=lambda u: u(sensors),
    )


truth, start = jnp.array([-1.0, 2.0, -0.5]), jnp.zeros(3)
clean = predict(truth, 40, np.linspace(0, 0.4, 181))[::3]
readings = clean + 0.002 * np.random.default_rng(0).standard_normal(clean.shape)


def loss(coefficients):
    return jnp.mean((predict(coefficients, 8 if quick else 20, times) - readings) ** 2)


result = fem.fit(loss, start)
u = jnp.linspace(0, 1, 51)
error = jnp.abs(conductivity(u, result.params) / conductivity(u, truth) - 1).max()
print(f"α(0.5) = {conductivity(0.5, result.params):.3f} (true {conductivity(0.5, truth):.3f})")
print(f"largest relative error of α(u): {error:.3f}")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
axes[0].plot(times, readings, ".")
axes[0].set(xlabel="time", ylabel="temperature readings")
axes[1].plot(u, conductivity(u, truth), label="true")
axes[1].plot(u, conductivity(u, result.params), "--", label="recovered")
axes[1].set(xlabel="u", ylabel="α(u)")
axes[1].legend()
figure.savefig("recover_material_law.png", dpi=80)
