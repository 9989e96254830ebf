"""The speed of waves in the ground, recovered from seismograms around a survey area."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

quick = "--quick" in sys.argv
cells, usual, period = 12 if quick else 32, 2000.0, 0.3 if quick else 0.15
mesh = fem.rectangle(cells, cells, upper=(1000, 1000), cell="quad")
V, W = fem.FunctionSpace(mesh, 2), fem.FunctionSpace(mesh)
times, rest = np.linspace(0, 0.6 + 2 * period, 11 * cells), fem.interpolate(0.0, V)
ring = lambda turns: 500 + 430 * np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)], 1)
shots, geophones = ring(np.arange(5) / 5), ring((np.arange(20) + 0.5) / 20)


def wave(log_speed, shot, observe=lambda u: u(geophones)):
    def pulse(v, t):
        phase = (jnp.pi * (t / period - 1)) ** 2
        return (1 - 2 * phase) * jnp.exp(-phase) * v.value

    speed = fem.derived(lambda m: usual * jnp.exp(m.value), log_speed)
    m = fem.dx(lambda u, v, c: u.value * v.value / c**2, c=speed)
    F = fem.dx(lambda u, v: u.grad @ v.grad) - fem.dp(pulse, at=shot)
    absorbing = fem.ds(lambda u, v: u.value * v.value / usual)
    return fem.solve_dynamics(
        m, F, rest, rest, times, damping=absorbing, scheme="central_difference", observe=observe
    )


lens = lambda x: 0.1 * jnp.exp(-jnp.sum((x - jnp.array([500, 550])) ** 2) / 180**2)
truth, seismograms = fem.interpolate(lens, W), jax.vmap(wave, (None, 0))
clean = seismograms(truth, shots)
noise = 0.02 * clean.std()
readings = clean + noise * np.random.default_rng(0).standard_normal(clean.shape)
loss = lambda m: jnp.mean(((seismograms(m, shots) - readings) / noise) ** 2) + 3 * fem.tikhonov(m)
found = fem.fit(loss, fem.interpolate(0.0, W), steps=12 if quick else 40).params
speeds = [fem.derived(lambda m: usual * jnp.exp(m.value), m) for m in (truth, found)]
true, fastest = (speed([500.0, 550.0]) for speed in speeds)
print(f"speed in the lens: {fastest:.0f} m/s (true {true:.0f} m/s, in ground of {usual:.0f} m/s)")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, title, speed in zip(axes, ("True", "Recovered"), speeds):
    fem.plot.function(speed, ax, label="m/s", vmin=1980, vmax=2220).set_title(title)
    ax.plot(*shots.T, "w*", *geophones.T, "wv", markersize=5)
figure.savefig("seismograms.png", dpi=80)
every = 44 if quick else 14
frames = [fem.Function(V, values) for values in wave(found, shots[1], None)[::every]]
movie = fem.plot.animate(frames, times[::every], cmap="RdBu", vmin=-0.08, vmax=0.08)
movie.save("seismograms.gif", writer="pillow", dpi=50)
