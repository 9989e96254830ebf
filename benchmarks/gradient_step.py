"""One gradient step in jaxfem, NGSolve and scikit-fem, taking turns on the same meshes.

Solve −∇·(α∇u) = 1 with u = 0 on the boundary, then find J = Σ u² and its gradient with respect
to α in every cell.

    python benchmarks/gradient_step.py [CASE ...] [--steps N] [--no-skfem]
"""

import argparse
import time
from functools import partial
from typing import NamedTuple

import numpy as np
import peers
from meshes import unit_mesh
from racing import race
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


def load(name, case):
    points, cells = unit_mesh(case.dim, case.divisions)
    order = slice(None)
    if name == "jaxfem":
        from ours import jaxfem_step as library

        setting = case.batch
    elif name == "scikit-fem":
        library, setting = peers.skfem_step, case.skfem
    else:
        import ngsolve  # noqa: F401

        library, setting = peers.ngsolve_step, case.ngsolve
    if name == "NGSolve, renumbered":
        points, cells, order = peers.renumbered(points, cells)

    def checked(step, alpha):
        J, local = step(alpha[order])
        gradient = np.empty_like(local)
        gradient[order] = local
        assert abs(np.sum(gradient * alpha) / J + 2) < 1e-5, f"{name}: the gradient is wrong"
        return J, gradient

    return lambda: partial(checked, library(points, cells, case.degree, case.elastic, setting))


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


def report(label, case, steps, with_skfem):
    points, cells = unit_mesh(case.dim, case.divisions)
    names = ["jaxfem"] + ["NGSolve", "NGSolve, renumbered"] * bool(case.ngsolve)
    names += ["scikit-fem"] * bool(case.skfem and with_skfem)
    count, centroids = 1 + steps * (10 if label == "small" else 1), points[cells].mean(1)
    inputs = (conductivity(centroids, k) for k in range(count))
    results = race({name: partial(load, name, case) for name in names}, inputs)
    ours = results["jaxfem"].warm / case.batch
    for name, (cold, warm, peak) in results.items():
        warm, products = ours if name == "jaxfem" else warm, ""
        if name == "jaxfem" and case.degree == 1 and not case.elastic:
            products = f"{warm / csr_product_time(case):.0f}"
        row = f"{label} | {name} | {warm:.3g} | {warm / ours:.2f} | {cold:.1f} | {peak:.2f}"
        print(f"| {row} | {products} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--steps", type=int, default=5)
    parser.add_argument("--no-skfem", action="store_true")
    args = parser.parse_args()
    print("| Case | Library | Warm step, s | Over jaxfem | Cold, s | Peak, GB | CSR products |")
    print("|---|---|---|---|---|---|---|")
    for label in args.cases or CASES:
        report(label, CASES[label], args.steps, not args.no_skfem)
