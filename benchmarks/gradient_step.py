"""One gradient step in jaxfem, NGSolve and scikit-fem, taking turns on the same meshes.

Solve −∇·(α∇u) = 1 with u = 0 on the boundary, then find J = Σ u² and its gradient with respect
to α in every cell. Each contender has a process of its own, for its cold time and peak memory.

    python benchmarks/gradient_step.py [CASE ...] [--steps N] [--no-skfem]
"""

import argparse
import multiprocessing
import re
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import peers
from meshes import unit_mesh
from scipy.sparse import csr_array


class Case(NamedTuple):
    dim: int
    divisions: int
    ngsolve: str
    skfem: str | None
    degree: int = 1
    elastic: bool = False
    batch: int = 1


CASES = {
    "small": Case(2, 28, "sparsecholesky", "superlu"),
    "small-256": Case(2, 28, "sparsecholesky", None, batch=256),
    "2d": Case(2, 430, "sparsecholesky", "superlu"),
    "3d": Case(3, 52, "local", "pyamg"),
    "2d-p2": Case(2, 208, "sparsecholesky", "superlu", degree=2),
    "3d-p2": Case(3, 31, "local", None, degree=2),
    "elasticity": Case(3, 43, "local", None, elastic=True),
    "2d-x10": Case(2, 1360, "", None),
}


def conductivity(centroids, k):
    return np.exp(2.3 * np.prod(np.sin((5 + 0.3 * k) * centroids + k), axis=1))


def peak_gigabytes():
    """From Linux's /proc. `getrusage` would report the parent's peak if that is higher."""
    status = Path("/proc/self/status")
    return (
        int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1e6
        if status.exists()
        else np.nan
    )


def work(name, case, pipe):
    """Answer each step number with the time taken, J, the gradient and the peak memory."""
    points, cells = unit_mesh(case.dim, case.divisions)
    centroids, order = points[cells].mean(1), slice(None)
    if name == "jaxfem":
        from ours import jaxfem_step as build

        setting = case.batch
    elif name == "scikit-fem":
        build, setting = peers.skfem_step, case.skfem
    else:
        import ngsolve  # noqa: F401  Importing is not part of anyone's cold time.

        build, setting = peers.ngsolve_step, case.ngsolve
    if name == "NGSolve, renumbered":
        points, cells, order = peers.renumbered(points, cells)
    step = None
    while (k := pipe.recv()) is not None:
        alpha = conductivity(centroids, k)[order]
        start = time.perf_counter()
        step = step or build(points, cells, case.degree, case.elastic, setting)
        J, local = step(alpha)
        seconds = time.perf_counter() - start
        gradient = np.empty_like(local)
        gradient[order] = local
        assert abs(local @ alpha / J + 2) < 1e-5, f"{name}: the gradient is wrong"
        pipe.send((seconds, J, gradient, peak_gigabytes()))


def csr_product_time(case):
    """One SciPy product with a renumbered matrix of the degree-1 pattern."""
    points, cells, _ = peers.renumbered(*unit_mesh(case.dim, case.divisions))
    k, cells = cells.shape[1], cells.astype(np.int32)
    pairs = np.repeat(cells, k, axis=1).ravel(), np.tile(cells, k).ravel()
    A, x = csr_array((np.ones(len(pairs[0])), pairs)), np.ones(len(points))
    start = time.perf_counter()
    for _ in range(50):
        A @ x
    return (time.perf_counter() - start) / 50


def race(label, case, steps, with_skfem):
    unit_mesh(case.dim, case.divisions)
    names = ["jaxfem"] + ["NGSolve", "NGSolve, renumbered"] * bool(case.ngsolve)
    names += ["scikit-fem"] * bool(case.skfem and with_skfem)
    context, pipes, workers = multiprocessing.get_context("spawn"), {}, []
    for name in names:
        pipes[name], theirs = context.Pipe()
        workers.append(context.Process(target=work, args=(name, case, theirs), daemon=True))
        workers[-1].start()
        theirs.close()
    time.sleep(5)  # Let every import finish before the first clock starts.
    times, peaks = {name: [] for name in names}, {}
    for k in range(1 + steps * (10 if label == "small" else 1)):
        for name, pipe in pipes.items():
            pipe.send(k)
            seconds, J, gradient, peaks[name] = pipe.recv()
            times[name].append(seconds / (case.batch if name == "jaxfem" and k else 1))
            if name == "jaxfem":
                ours = J, gradient
            assert abs(J / ours[0] - 1) < 1e-5, f"{name} disagrees on J"
            assert np.linalg.norm(gradient - ours[1]) < 1e-4 * np.linalg.norm(gradient), name
    for pipe, worker in zip(pipes.values(), workers):
        pipe.send(None)
        worker.join()
    warm = {name: np.median(seconds[1:]) for name, seconds in times.items()}
    plain = case.degree == 1 and not case.elastic
    for name in names:
        products = (
            f"{warm[name] / csr_product_time(case):.0f}" if plain and name == "jaxfem" else ""
        )
        print(
            f"| {label} | {name} | {warm[name]:.3g} | {warm[name] / warm['jaxfem']:.2f} "
            f"| {times[name][0]:.1f} | {peaks[name]:.2f} | {products} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--steps", type=int, default=5)
    parser.add_argument("--no-skfem", action="store_true")
    args = parser.parse_args()
    print("| Case | Library | Warm step, s | Over jaxfem | Cold, s | Peak, GB | CSR products |")
    print("|---|---|---|---|---|---|---|")
    for label in args.cases or CASES:
        race(label, CASES[label], args.steps, not args.no_skfem)
