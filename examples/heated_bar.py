"""NAFEMS T3: a steel bar, one end of which is heated and cooled in a sine wave."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
V = fem.FunctionSpace(fem.interval(20, 0, 0.1), degree=3)
times = np.linspace(0, 32, 161 if quick else 641)

history = fem.solve_transient(
    fem.dx(lambda rate, v: 7200 * 440.5 * rate.value * v.value),
    fem.dx(lambda u, v: 35 * u.grad @ v.grad),
    fem.interpolate(0.0, V),
    times,
    dirichlet={"left": 0.0, "right": lambda x, t: 100 * jnp.sin(jnp.pi * t / 40)},
)
temperature = fem.Function(V, history[-1])(0.08)
print(f"u(0.08) at t = 32: {temperature:.2f} (NAFEMS 36.60)")

figure, ax = plt.subplots(layout="constrained")
for k in np.arange(1, 5) * (len(times) // 4):
    fem.plot.function(fem.Function(V, history[k]), ax, label=f"t = {times[k]:.0f} s")
ax.set_ylabel("temperature")
ax.legend()
figure.savefig("heated_bar.png", dpi=80)
