"""A rubber block in 3D, stretched and twisted, from its energy alone."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
quick = "--quick" in sys.argv
mu, lame, stretch = 1.0, 4.0, 1.5
mesh = fem.unit_cube(2 if quick else 8)
V = fem.FunctionSpace(mesh, shape=(3,))


def neo_hookean(u):
    F = jnp.eye(3) + u.grad
    log_J = jnp.log(jnp.linalg.det(F))
    return mu / 2 * (jnp.sum(F**2) - 3) - mu * log_J + lame / 2 * log_J**2


def deform(dirichlet):
    return fem.minimize(fem.dx(neo_hookean), fem.interpolate(0.0, V), dirichlet=dirichlet)


# On rollers the stretch is uniform, and the sides contract until they carry no stress.
rollers = {"left": (0.0, None, None), "bottom": (None, 0.0, None), "front": (None, None, 0.0)}
width = 1 + deform(rollers | {"right": (stretch - 1, None, None)})([1.0, 1.0, 1.0])[1]
exact = brentq(lambda w: mu * (w**2 - 1) + lame * np.log(stretch * w**2), 0.1, 1)
print(f"width at a stretch of {stretch}: {width:.6f} (exact {exact:.6f})")


def twist(x):
    y, z, c, s = x[1] - 0.5, x[2] - 0.5, np.cos(1.0), np.sin(1.0)
    return jnp.array([stretch - 1, c * y - s * z - y, s * y + c * z - z])


u = deform(
    rollers | {"right": (stretch - 1, None, None)} if quick else {"left": 0.0, "right": twist}
)
deformed = fem.FunctionSpace(mesh.with_points(mesh.points + u.values))
distance = fem.Function(deformed, np.linalg.norm(u.values, axis=1))
fem.plot.function(distance, label="displacement").figure.savefig("hyperelastic_block.png", dpi=80)
