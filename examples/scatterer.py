"""Find where a slow inclusion lies, and how large and slow it is, from the waves around it."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
n, k = (8, 4.0) if "--quick" in sys.argv else (24, 8.0)
mesh = fem.rectangle(n, n, (-1, -1), (1, 1))
around = lambda count: np.exp(2j * np.pi * np.arange(count) / count)[:, None].view(float)
directions, microphones = around(4), 0.9 * around(24)
true = np.array([0.2, -0.15, 0.25, 0.6])  # The centre, the radius, and the excess of n².


def index(inclusion):
    return lambda x: 1 + inclusion[3] * jnp.exp(-jnp.sum(((x - inclusion[:2]) / inclusion[2]) ** 2))


def wave(inclusion, d, degree=2):
    """Δu + k² n² u = 0. A plane wave enters, and the boundary lets the rest out."""
    a = fem.dx(
        lambda u, v, n2: u.grad @ v.grad - k**2 * n2 * u.value * v.value, n2=index(inclusion)
    )
    a -= 1j * k * fem.ds(lambda u, v: u.value * v.value)
    L = fem.ds(lambda v, x, n: 1j * k * (d @ n - 1) * jnp.exp(1j * k * d @ x) * v.value)
    return fem.solve(a, L, fem.FunctionSpace(mesh, degree))


def predict(inclusion, degree=2):
    return jax.vmap(lambda d: wave(inclusion, d, degree)(microphones))(directions)


noise, rng = 0.02, np.random.default_rng(0)
readings = predict(true, degree=3) + noise * rng.normal(size=(4, 48)).view(complex)
result = fem.invert(predict, readings, np.array([0.0, 0.0, 0.3, 0.2]), noise=noise)
found = np.asarray(result.params)
print(f"centre, radius and excess: {found.round(3)} (true {true})")

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.9), layout="constrained")
fem.plot.function(wave(found, directions[0]), left, label="u").set_title("A wave from the left")
left.plot(*microphones.T, "w.")
fem.plot.function(fem.interpolate(index(found), fem.FunctionSpace(mesh, 2)), right, label="n²")
right.add_patch(plt.Circle(true[:2], true[2], fill=False, color="white", linestyle="--"))
right.set_title("The recovered inclusion, and the true one")
figure.savefig("scatterer.png", dpi=80)
