"""Turning the end of a solve into a result, or into an error that names the cause."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxfem.core import AnyArray, SolveError, Staged, and_more, concrete, float_dtype
from jaxfem.forms import Bound
from jaxfem.linalg import Info, Status
from jaxfem.mesh import Topology, connect, format_point, global_cells
from jaxfem.spaces import Numbering


class Check(NamedTuple):
    """A condition on a solve's input. The message is only made if it is known to fail."""

    holds: Bool[AnyArray, ""]
    message: Callable[[], str]


def verify(checks: Sequence[Check], full_output: bool) -> Bool[AnyArray, ""]:
    """Whether all hold. One that is known not to raises, before any work is spent."""
    valid: Any = np.True_
    for holds, message in checks:
        known = concrete(holds)
        if known is not None and not known and not full_output:
            raise SolveError(message())
        valid = valid & holds
    return valid


def conclude(result: Any, info: Info, full_output: bool, explain: Callable[[Info], str]) -> Any:
    if full_output:
        return result, info
    status, residual = concrete(info.status), concrete(info.residual)
    if status is not None and status != Status.CONVERGED:
        raise SolveError(explain(Info(np.False_, residual, status)))  # type: ignore[arg-type]
    return result


def offender(term: Bound, topology: Topology, name: str, bad: Any) -> str:
    """As in "is -0.3 in cell 41 (and 12 more)", for the samples of a coefficient that are bad."""
    samples, bad = concrete(term.integral.coefficients[name]), concrete(bad)
    assert samples is not None
    items = np.flatnonzero(bad.any(1))
    cells = global_cells(topology, term.patch)[items]
    item = items[cells.argmin()]
    value = np.array2string(samples[item, bad[item].argmax()], precision=4, separator=", ")
    where = f" in cell {cells.min()}{and_more(len(cells))}" if len(samples) > 1 else ""
    return f"is {' '.join(value.split())}{where}"


def describe(info: Info, terms: Sequence[Bound], numbering: Numbering, fixed: np.ndarray) -> str:
    status = Status(int(info.status))
    precision = ' Try float64: jax.config.update("jax_enable_x64", True).'
    precision *= float_dtype() != np.float64
    if status == Status.NOT_FINITE:
        return _not_finite(terms, numbering.topology)
    if status == Status.SINGULAR:
        loose = floating_piece(numbering, np.flatnonzero(fixed.reshape(len(fixed), -1).any(1)))
        return (
            "the system is singular, or too ill-conditioned for this precision. "
            + (f"Nothing holds {loose}. " if loose else "")
            + "Fix enough values with dirichlet to rule out every constant or rigid motion, or "
            "list what the form does not see, such as a constant pressure, in nullspace."
            + precision
        )
    return {
        Status.NOT_CONVERGED: (
            f"the solver did not converge: the relative residual is {info.residual:.1e}. Raise "
            "maxiter, use fem.BiCGStab() or fem.GMRES() if the matrix is not symmetric positive "
            "definite, or use fem.Direct(). Check also that the problem is not singular."
            + precision
        ),
        Status.DIVERGED: (
            f"Newton's method did not converge: the relative residual is {info.residual:.1e}. The "
            "problem may have no solution. Start from a better guess, or raise maxiter." + precision
        ),
        Status.IMPRECISE: (
            "the problem is too ill-conditioned for this precision: rounding leaves too few "
            "correct digits in the solution. Very thin bodies, weak supports, large contrasts and "
            "small changes on a large offset all cost digits." + precision
        ),
        Status.UNBALANCED: (
            "the problem has no solution: its load does not balance on a function in nullspace. "
            "Sources must equal outflow, and forces must sum to zero."
        ),
        Status.NOT_A_NULLSPACE: (
            "nullspace must list independent Functions that the form does not see and that vanish "
            "wherever dirichlet fixes a value, but one of them does not."
        ),
        Status.BAD_INPUT: "the input of the solve is not valid.",
    }[status]


def _not_finite(terms: Sequence[Bound], topology: Topology) -> str:
    for term in terms:
        for name, samples in term.integral.coefficients.items():
            known = None if isinstance(samples, Staged) else concrete(samples)
            if known is not None and not np.isfinite(known).all():
                bad = ~np.isfinite(known).reshape(*known.shape[:2], -1).all(2)
                return f"{name} must be finite, but {offender(term, topology, name, bad)}."
    return (
        "the equations hold a value that is not finite (NaN or infinity). Check the Dirichlet "
        "values, the starting values, and what the integrands divide by or take a root of."
    )


def node_pieces(numbering: Numbering) -> np.ndarray:
    """For each node, the number of the connected piece that it lies in."""
    build = lambda: connect(numbering.cell_nodes, numbering.count)
    return numbering.cache.get("pieces", build)


def floating_piece(numbering: Numbering, held: np.ndarray) -> str:
    """In words, a piece of the mesh that has none of the held nodes. Empty if there is none."""
    pieces = node_pieces(numbering)
    loose = np.setdiff1d(np.arange(pieces.max() + 1), pieces[held])
    if not len(loose):
        return ""
    if not pieces.any():
        return "the body"
    of_cell = np.concatenate([pieces[nodes[:, 0]] for nodes in numbering.cell_nodes])
    cells = np.flatnonzero(of_cell == loose[0])
    centre = format_point(numbering.topology.centroids[cells].mean(0))
    return (
        f"the floating piece of {len(cells)} cell(s) around {centre}, which includes cell "
        f"{cells[0]}{and_more(len(loose))}"
    )
