"""Problems that users bring, in jaxfem with its defaults and in NGSolve.

Each finds a number and its gradient with respect to a material value in every cell. With `--tune`,
NGSolve runs with every method that it has for the job, and not only with the best.

    python benchmarks/jobs.py [JOB ...] [--steps N] [--tune]
"""

import argparse
import importlib
from functools import partial
from typing import NamedTuple

import numpy as np
from racing import race

LAME, SHEAR = 0.3 / (1.3 * 0.4), 1 / 2.6  # For a modulus of one, and a Poisson's ratio of 0.3.
WEIGHT = 0.1  # Of the rubber.
TIME_STEP, TIME_STEPS, LOADS = 1e-3, 100, 32


def wavy(x, k):
    return np.exp(np.sin((5 + 0.3 * k) * x + k).prod(1))


def lattice(x, k):
    """Crossed bars in a frame, around voids of a billionth of their stiffness."""
    diagonals = x[:, :1] + np.array([1, -1]) * x[:, 1:]
    bars = (np.abs(diagonals % 0.5 - 0.25) < 0.04 + 0.002 * k).any(1)
    frame = (np.abs(x[:, 1] - 0.5) > 0.44) | (x[:, 0] > x[:, 0].max() - 0.06)
    return np.where(bars | frame, 1, 1e-9)


class Job(NamedTuple):
    physics: str
    cell: str
    divisions: tuple[int, ...]
    size: tuple[float, ...]
    degree: int
    methods: tuple[str, ...]  # NGSolve's, with the fastest first.
    material: object = wavy


DIRECT, BULKY = "sparsecholesky", ("local", "sparsecholesky")
JOBS = {
    "truss-2d": Job("elasticity", "quad", (360, 120), (3, 1), 1, (DIRECT,), lattice),
    "beam-3d": Job("elasticity", "hexahedron", (80, 20, 20), (4, 1, 1), 1, BULKY),
    "plate-3d": Job("elasticity", "tetra", (48, 48, 1), (1, 1, 0.01), 2, (DIRECT, "bddc")),
    "rubber-3d": Job("rubber", "hexahedron", (20, 20, 20), (1, 1, 1), 1, BULKY),
    "stokes-2d": Job("stokes", "triangle", (110, 110), (1, 1), 2, (DIRECT, "minres")),
    "stokes-3d": Job("stokes", "tetra", (12, 12, 12), (1, 1, 1), 2, ("minres", DIRECT)),
    "heat-2d": Job("heat", "triangle", (200, 200), (1, 1), 1, (DIRECT,)),
    "sources-2d": Job("sources", "triangle", (220, 220), (1, 1), 1, (DIRECT,)),
}
# Each has about 100,000 unknowns.
MORE_ELEMENTS = {
    "mixed-2d": Job("darcy", "triangle", (141, 141), (1, 1), 1, (DIRECT, "hybrid")),
    "maxwell-3d": Job(
        "maxwell", "tetra", (24, 24, 24), (1, 1, 1), 1, ("local", "hcurlamg", DIRECT)
    ),
    "penalty-2d": Job("penalty", "triangle", (129, 129), (1, 1), 1, (DIRECT, "local")),
}
PENALTY = 10 * 129  # Ten over the side of a square.


def load(module, *arguments):
    return partial(importlib.import_module(module).build, *arguments)


def report(name, steps, tune):
    """Prints the job's row, and returns how many times as fast jaxfem is."""
    import jaxfem as fem

    job = (JOBS | MORE_ELEMENTS)[name]
    generate = fem.rectangle if len(job.size) == 2 else fem.box
    mesh = generate(*job.divisions, upper=job.size, cell=job.cell)
    arrays = np.asarray(mesh.points), np.asarray(mesh.cells)
    contenders = {"jaxfem": partial(load, "jobs_jaxfem", job)}
    for method in job.methods[: None if tune else 1]:
        contenders[method] = partial(load, "jobs_ngsolve", job, *arrays, method)
    results = race(contenders, (job.material(mesh.centroids, k) for k in range(1 + steps)))
    ours = results.pop("jaxfem")
    for method, theirs in results.items():
        print(
            f"| {name} | {ours.warm:.2f} | {theirs.warm:.2f}, {method} "
            f"| {theirs.warm / ours.warm:.2f} | {ours.cold:.1f}, {theirs.cold:.1f} "
            f"| {ours.gigabytes:.1f}, {theirs.gigabytes:.1f} |",
            flush=True,
        )
    return min(theirs.warm for theirs in results.values()) / ours.warm


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of: {', '.join(JOBS | MORE_ELEMENTS)}")
    parser.add_argument("--steps", type=int, default=3)
    parser.add_argument("--tune", action="store_true")
    args = parser.parse_args()
    print("| Job | jaxfem, s | NGSolve, s | NGSolve ÷ jaxfem | Cold, s | Peak, GB |")
    print("|---|---|---|---|---|---|")
    for names in [args.jobs] if args.jobs else [JOBS, MORE_ELEMENTS]:
        ratios = [report(name, args.steps, args.tune) for name in names]
        print(f"| Geometric mean | | | {np.exp(np.log(ratios).mean()):.2f} | | |")
