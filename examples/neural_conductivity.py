"""The conductivity as a small neural network, trained through the solver."""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
mesh = fem.unit_square(12 if quick else 24)
V = fem.FunctionSpace(mesh)
random = np.random.default_rng(0)
sensors = random.uniform(0.05, 0.95, (200, 2))


def true_alpha(x):
    return jnp.exp(jnp.sin(jnp.pi * x[0]) * jnp.cos(jnp.pi * x[1]))


def conductivity(network):
    return lambda x: jnp.exp(network(2 * x - 1))


def predict(space, alpha):
    """Heat made inside, and heat driven across: between them it flows everywhere."""
    solve = lambda f, slope: fem.solve_poisson(space, alpha, f, dirichlet=lambda x: slope @ x)
    experiments = jnp.array([10.0, 0, 0]), jnp.array([[0.0, 0], [1, 0], [0, 1]])
    return jax.vmap(lambda *experiment: solve(*experiment)(sensors))(*experiments)


readings = predict(fem.FunctionSpace(mesh, 2), true_alpha) + 0.002 * random.standard_normal(
    (3, 200)
)


def loss(network):
    return jnp.mean((predict(V, conductivity(network)) - readings) ** 2)


start = eqx.nn.MLP(2, "scalar", 16, 2, jnp.tanh, key=jax.random.key(0))
steps = 300 if quick else 1500
result = fem.fit(loss, start, optax.adam(optax.cosine_decay_schedule(0.02, steps)), steps=steps)
truth, learnt = (fem.interpolate(alpha, V) for alpha in (true_alpha, conductivity(result.params)))
error = fem.errornorm(learnt, truth) / fem.errornorm(truth, 0.0)
print(f"mean α: {fem.integrate(learnt):.3f} (true {fem.integrate(truth):.3f})")
print(f"relative L2 error of α: {error:.3f}")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.3), layout="constrained")
for ax, title, alpha in zip(axes, ("True α", "The network"), (truth, learnt)):
    fem.plot.function(alpha, ax, vmin=0.3, vmax=2.8).set_title(title)
fem.plot.history(result, axes[2])
figure.savefig("neural_conductivity.png", dpi=80)
