"""Half a rubber ball, pressed on a rigid floor. It is axisymmetric, so x is the radius."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
E, nu, R, sinking = 5e6, 0.3, 0.05, 2e-4

grid = fem.unit_square(32 if quick else 64, "quad")
s, t = (np.sinh(4 * grid.points) / np.sinh(4) - [0, 1]).T  # Graded towards the pole.
mesh = grid.with_points(R * np.stack([s * np.sqrt(1 - t**2 / 2), 1 + t * np.sqrt(1 - s**2 / 2)], 1))
V = fem.FunctionSpace(mesh, shape=(2,))


def strain(u, x):
    hoop = jnp.where(x[0] > 1e-9, u.value[0] / x[0], u.grad[0, 0])
    return jnp.pad((u.grad + u.grad.T) / 2, (0, 1)).at[2, 2].set(hoop)


def stress(u, x):
    e = strain(u, x)
    return E / (1 + nu) * (e + nu / (1 - 2 * nu) * e.trace() * jnp.eye(3))


u = fem.minimize(
    fem.dx(lambda u, x: jnp.pi * x[0] * jnp.sum(stress(u, x) * strain(u, x))),
    fem.interpolate(0.0, V),
    dirichlet={"left": (0.0, None), "top": (None, -sinking)},
    bounds=({"bottom": (None, lambda x: -x[1])}, None),
)
sigma = fem.derived(stress, u)
force = fem.assemble(fem.ds(lambda x, s: -2 * jnp.pi * x[0] * s[1, 1], "top", s=sigma))
radius = (3 * force * R * (1 - nu**2) / (4 * E)) ** (1 / 3)
peak, hertz = -sigma([0.0, 0.0])[1, 1], 3 * force / (2 * np.pi * radius**2)
reach = V.points[V.points[:, 1] + u.values[:, 1] < 1e-12, 0].max()
print(f"under {force:.2f} N, contact radius {1e3 * reach:.2f} mm (Hertz: {1e3 * radius:.2f} mm)")
print(f"peak pressure {peak / 1e3:.0f} kPa (Hertz: {hertz / 1e3:.0f} kPa)")

mises = fem.derived(lambda s: jnp.sqrt(1.5 * jnp.sum(s * s) - s.trace() ** 2 / 2) / 1e3, s=sigma)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
fem.plot.function(mises, left, deform=u, label="von Mises stress, kPa")
left.set(xlim=(0, 0.01), ylim=(0, 0.01))
rim = mesh.points[mesh.facet_groups["bottom"]].mean(1)
r = rim[:, 0] / radius
right.plot(r, np.sqrt(np.maximum(1 - r**2, 0)), "-", r, -sigma(rim)[:, 1, 1] / hertz, ".")
right.set(xlim=(0, 1.5), xlabel="r / contact radius", ylabel="pressure / Hertz's peak")
right.legend(["Hertz", "jaxfem"])
figure.savefig("hertz_ball.png", dpi=80)
