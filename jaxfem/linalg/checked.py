"""The one linear solve. Whatever the method, its answer is judged by an estimate of its error."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfem.core import (
    AnyArray,
    all_finite,
    epsilon,
    float_dtype,
    largest,
    nan_unless,
    safe_divide,
    vary_alike,
    while_loop,
)
from jaxfem.linalg.accuracy import Balance, Fields, default_rtol
from jaxfem.linalg.correction import Prepared, Route, correct, may_go_matrix_free
from jaxfem.linalg.dense import DENSE_LIMIT, Dense
from jaxfem.linalg.direct import Direct
from jaxfem.linalg.ell import Entries, Vector, fill
from jaxfem.linalg.krylov.methods import Operator
from jaxfem.linalg.krylov.solvers import Iteration, Krylov
from jaxfem.linalg.layout import Border, Indices, Layout, products, scattered
from jaxfem.linalg.refinement import Affine, refine
from jaxfem.linalg.singularity import Suspects
from jaxfem.linalg.status import Info, Status, amended, outcome

Solver = Krylov | Direct
_BEFORE_FALLBACK = 300


class Solution(NamedTuple):
    """`x` is meaningless unless it converged."""

    x: Vector
    info: Info
    route: Route


class _Search(NamedTuple):
    solution: Solution
    probing: Array
    done: Array


class LinearSolver(NamedTuple):
    """Methods for one layout, each tried if the one before it fails."""

    indices: Indices
    fields: Fields
    methods: list[Any]
    suspects: Suspects | None
    symmetric: bool

    @property
    def needs_coarse(self) -> bool:
        return self.methods[0].needs_coarse

    @property
    def rtol(self) -> AnyArray:
        return self.methods[0].rtol

    def balance(self, entries: Entries) -> Balance:
        return Balance.of(fill(self.indices.tiers, entries), self.fields)

    def is_symmetric(self, entries: Entries) -> Array:
        root = jnp.sqrt(self.balance(entries).terms.sum(0))
        skew = self.indices.scaled(entries - self.indices.transpose(entries), safe_divide(1, root))
        return largest(skew) <= epsilon() ** 0.5

    def prepare(
        self, matrices: Sequence[Entries], border: Border | None, action: Operator
    ) -> Prepared:
        """`matrices` are the entries on the layout and, if it is needed, on its coarse one.

        `action` is the product with the matrix as the form computes it, free of its rounding.
        """
        A = fill(self.indices.tiers, matrices[0])
        balance, singular = Balance.of(A, self.fields), jnp.array(False)
        if self.suspects is not None and border is None:
            singular = self.suspects.include_null_vector(*products(A, None), action)
        states = [method.prepare(matrices, border, balance) for method in self.methods]
        symmetric = jnp.array(self.symmetric)
        if may_go_matrix_free() and not self.symmetric:  # Nothing else asks.
            symmetric = self.is_symmetric(matrices[0])
        return Prepared(matrices[0], A, balance, border, states, singular, symmetric)

    def solve(self, prepared: Prepared, equations: Affine, transpose: bool = False) -> Solution:
        """`equations` are the transposed ones if `transpose` says so, and `prepared` is not."""
        transpose = transpose and not self.symmetric
        if transpose:
            A = fill(self.indices.tiers, self.indices.transpose(prepared.entries))
            prepared = prepared._replace(A=A, balance=Balance.of(A, self.fields))
        improve = lambda request: correct(
            self.methods, prepared, request, transpose, equations.action
        )
        accelerate = may_go_matrix_free() and not isinstance(self.methods[-1], Iteration)

        def attempt(search: _Search) -> _Search:
            """Solve with one method, or put a solution that it doubts to the test."""
            old, probing, done = search
            method, posed = old.route.method, _probe(equations, prepared.balance, old.x, probing)
            new = refine(posed, improve, prepared.balance, method, self.rtol, accelerate, ~done)
            failed = ~new.info.converged & (new.info.status != Status.NOT_FINITE)
            singular = failed & (probing | (new.doubtful & (method == self._factorises)))
            info = amended(new.info, (singular, Status.SINGULAR))
            info = info._replace(residual=jnp.where(probing, old.info.residual, info.residual))
            another = failed & (method + 1 < len(self.methods))
            test = new.info.converged & new.doubtful & ~probing
            route = new.route._replace(method=method + another)
            return _Search(
                Solution(jnp.where(probing, old.x, new.x), info, route), test, ~(another | test)
            )

        finite, no = all_finite(prepared.entries), jnp.array(False)
        untried = Solution(equations.start, outcome(jnp.full((), jnp.nan)), Route(jnp.int32(0), no))
        search = vary_alike(_Search(untried, no, ~finite | prepared.singular), equations.first)
        found = while_loop(lambda search: ~search.done, attempt, search).solution
        faults = (~finite, Status.NOT_FINITE), (prepared.singular, Status.SINGULAR)
        return found._replace(info=amended(found.info, *faults))

    @property
    def _factorises(self) -> int:
        """The position of the method that does, or −1."""
        return -1 if isinstance(self.methods[-1], Iteration) else len(self.methods) - 1

    def divide(self, prepared: Prepared, matvec: Operator, action: Operator, b: Vector) -> Vector:
        """A differentiable solve that is NaN on failure.

        Derivatives of A come from `matvec`. `action` is the same product with nothing stored.
        """

        def solve(transpose: bool, _: Operator, b: Vector) -> Vector:
            flipped = lambda y: jax.vjp(action, 0 * y)[1](y)[0]
            product = flipped if transpose and not self.symmetric else action
            equations = Affine.of(product, b, jnp.zeros(len(self.fields.same_space)))
            found = self.solve(prepared, equations, transpose)
            return nan_unless(found.x, found.info.converged)

        both = [functools.partial(solve, transpose) for transpose in (False, True)]
        return lax.custom_linear_solve(matvec, b, *both)


def _probe(equations: Affine, balance: Balance, x: Vector, probing: Array) -> Affine:
    """If `probing`, the equations with a random load added, to be solved from their solution x.

    The load drives every mode. So refinement fails on it if the system is singular, or has a mode
    that rounding holds in place, even where a user's own load passes.
    """

    def random_load() -> Vector:
        yardstick = balance.yardstick(x, equations.known)
        size = jnp.where(yardstick.natural.any(), yardstick.natural.max(), 1)
        return epsilon() ** 0.5 * size * balance.equation_sizes(yardstick) * scattered(x.shape)

    return equations._replace(
        residual=lambda y: equations.residual(y) + jnp.where(probing, random_load(), 0),
        start=jnp.where(probing, x, equations.start),
        has_first=equations.has_first & ~probing,
    )


def plan_solver(
    layout: Layout,
    fields: Fields,
    solver: Solver | None,
    default: Solver,
    *,
    fallback: bool = True,
    suspects: Suspects | None = None,
    symmetric: bool = False,
) -> LinearSolver:
    """The named solver alone. With none: dense if small, else `default` and then `Direct()`.

    A caller that knows its matrix to be `symmetric` saves the work of transposing it.
    """
    methods: list[Any]
    if solver is not None:
        methods = [check_solver(solver)._plan(layout)]
    elif layout.num_dofs <= DENSE_LIMIT:
        methods = [Dense(layout.indices, np.asarray(default_rtol(), float_dtype()))]
    elif fallback and isinstance(default, Krylov):
        first = dataclasses.replace(default, maxiter=_BEFORE_FALLBACK)
        methods = [first._plan(layout), Direct()._plan(layout)]
    else:
        methods = [default._plan(layout)]
    return LinearSolver(layout.indices, fields, methods, suspects, symmetric)


def check_solver(solver: Any) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(
            "solver must be fem.CG(), fem.BiCGStab(), fem.GMRES() or fem.Direct(), but is "
            f"{solver!r}."
        )
    return solver
