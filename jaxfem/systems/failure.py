"""Turning the end of a solve into a result, or into an error that names the cause."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxfem.core import (
    AnyArray,
    Flag,
    SolveError,
    all_finite,
    and_more,
    concrete,
    float_dtype,
    nan_unless,
)
from jaxfem.forms import Integral
from jaxfem.linalg import Info, Status, first_fault
from jaxfem.mesh import format_point
from jaxfem.spaces import Numbering, Values, numbering_of
from jaxfem.systems.constraints import Constraints

T = TypeVar("T", covariant=True)


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """A solve's result, which is NaN if it failed, and a message for that case."""

    result: T
    info: Info
    explain: Callable[[], str]

    def deliver(self, full_output: bool) -> T | tuple[T, Info]:
        if full_output:
            return self.result, self.info
        if status_of(self.info) not in (None, Status.CONVERGED):
            raise SolveError(self.explain())
        return self.result


def status_of(info: Info) -> Status | None:
    """None while it is traced."""
    status = concrete(info.status)
    return None if status is None else Status(int(status))


def input_faults(valid: Flag, *values: Values) -> list[tuple[Flag, Status]]:
    finite = jnp.array([all_finite(v) for v in jax.tree.leaves(values)]).all()
    return [(jnp.logical_not(valid), Status.BAD_INPUT), (~finite, Status.NOT_FINITE)]


def all_fixed(g: Values, valid: Flag) -> tuple[Values, Info]:
    """The solution of a problem with no unknowns."""
    info = first_fault(jnp.zeros(()), *input_faults(valid, g))
    return nan_unless(g, info.converged), info


def offender(integral: Integral, name: str, where: Bool[AnyArray, "#item #point"]) -> str:
    """As in "is -0.3 in cell 41 (and 12 more)", for the samples of a coefficient that are bad."""
    samples, bad = concrete(integral.coefficients[name]), concrete(where)
    assert samples is not None and bad is not None
    items = np.flatnonzero(bad.any(1))
    cells = integral.region.cells[items]
    item = items[cells.argmin()]
    value = np.array2string(samples[item, bad[item].argmax()], precision=4, separator=", ")
    count = len(np.unique(cells))
    place = f" in cell {cells.min()}{and_more(count)}" if len(samples) > 1 else ""
    return f"is {' '.join(value.split())}{place}"


def describe(info: Info, integrals: Sequence[Integral], constraints: Constraints) -> str:
    status, residual = status_of(info), concrete(info.residual)
    assert status is not None
    precision = ' Try float64: jax.config.update("jax_enable_x64", True).'
    precision *= float_dtype() != np.float64
    if status == Status.NOT_FINITE:
        return _not_finite(integrals)
    if status == Status.SINGULAR:
        numbering, fixed = numbering_of(constraints.parts[0]), constraints.fixed[0]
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
            f"the solver did not converge: the relative residual is {residual:.1e}. Raise "
            "maxiter, use fem.BiCGStab() or fem.GMRES() if the matrix is not symmetric positive "
            "definite, or use fem.Direct(). Check also that the problem is not singular, and that "
            "any solver of your own reduces the residual." + precision
        ),
        Status.DIVERGED: (
            f"Newton's method did not converge: the relative residual is {residual:.1e}. The "
            "problem may have no solution. Start from a better guess, or raise maxiter." + precision
        ),
        Status.IMPRECISE: (
            "the problem is too ill-conditioned for this precision: rounding leaves too few "
            "correct digits in the solution. Very thin bodies, weak supports, large contrasts and "
            "small changes on a large offset all cost digits." + precision
        ),
        Status.UNBALANCED: (
            "the problem has no solution: its load does not balance on a function in nullspace. "
            "Sources must equal outflow, and forces must sum to zero, but for the mesh's own error."
        ),
        Status.NOT_A_NULLSPACE: (
            "nullspace must list independent Functions that the form does not see and that vanish "
            "wherever dirichlet fixes a value, but one of them does not."
        ),
        Status.BAD_INPUT: "the input of the solve is not valid.",
    }[status]


def _not_finite(integrals: Sequence[Integral]) -> str:
    for integral in integrals:
        for name, samples in integral.coefficients.items():
            known = concrete(samples)
            if known is not None and not np.isfinite(known).all():
                bad = ~np.isfinite(known).reshape(*known.shape[:2], -1).all(2)
                return f"{name} must be finite, but {offender(integral, name, bad)}."
    return (
        "the equations hold a value that is not finite (NaN or infinity). Check the Dirichlet "
        "values, the starting values, and what the integrands divide by or take a root of."
    )


def floating_piece(numbering: Numbering, held: np.ndarray) -> str:
    """In words, a piece of the mesh that has none of the held nodes. Empty if there is none."""
    pieces = numbering.pieces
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
