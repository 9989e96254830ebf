"""The one linear solve. Whatever the method, its answer is judged by an estimate of its error."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfem.core.arrays import all_finite, divide, epsilon, float_dtype, largest, plain_norm, poison
from jaxfem.core.compiled import compiled, vary_alike, when, while_loop
from jaxfem.linalg.accuracy import Balance, Fields, PerField, default_rtol
from jaxfem.linalg.dense import DENSE_LIMIT, Dense
from jaxfem.linalg.direct import Direct
from jaxfem.linalg.ell import Entries, Matrix, Vector, fill
from jaxfem.linalg.iterations import Operator
from jaxfem.linalg.krylov import Attempted, Iteration, Krylov
from jaxfem.linalg.layout import Border, Indices, Layout, products, reciprocal, scattered
from jaxfem.linalg.refinement import Affine, Correction, contrast, refine
from jaxfem.linalg.singularity import Suspects
from jaxfem.linalg.status import Info, Status, amended, outcome

Solver = Krylov | Direct
_BEFORE_FALLBACK = 300


class Prepared(NamedTuple):
    """One matrix, ready to be solved with any number of right-hand sides."""

    entries: Entries
    A: Matrix
    balance: Balance
    border: Border | None
    states: list[Any]
    singular: Array


class Solution(NamedTuple):
    """`x` is meaningless unless it converged."""

    x: Vector
    info: Info
    method: Array  # The position of the last method that was tried.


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
    def rtol(self) -> Array:
        return self.methods[0].rtol

    def balance(self, entries: Entries) -> Balance:
        return Balance.of(fill(self.indices.tiers, entries), self.fields)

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
        return Prepared(matrices[0], A, balance, border, states, singular)

    def solve(self, prepared: Prepared, equations: Affine, transpose: bool = False) -> Solution:
        transpose = transpose and not self.symmetric
        if transpose:
            A = fill(self.indices.tiers, self.indices.transpose(prepared.entries))
            prepared = prepared._replace(A=A, balance=Balance.of(A, self.fields))
        finite = all_finite(prepared.entries)

        def attempt(search: _Search) -> _Search:
            """Solve with one method, or put a solution that the method doubts to the test."""
            old, probing, done = search
            posed = _probe(equations, prepared.balance, old.x, probing) if can_doubt else equations
            correct = lambda r, x, tolerance, first: self.correct(
                prepared, old.method, r, x, equations.known, tolerance, first, transpose
            )
            new = refine(posed, correct, prepared.balance, self.rtol, ~done)
            failed = ~new.info.converged & (new.info.status != Status.NOT_FINITE)
            info = amended(
                new.info._replace(
                    residual=jnp.where(probing, old.info.residual, new.info.residual)
                ),
                (failed & (new.doubtful | probing), Status.SINGULAR),
            )
            another = failed & (old.method + 1 < len(self.methods))
            test = new.info.converged & new.doubtful & ~probing
            x = jnp.where(probing, old.x, new.x)
            return _Search(Solution(x, info, old.method + another), test, ~(another | test))

        can_doubt = not all(isinstance(method, Iteration) for method in self.methods)
        untried = Solution(equations.start, outcome(jnp.full((), jnp.nan)), jnp.int32(0))
        search = _Search(untried, jnp.array(False), ~finite | prepared.singular)
        if can_doubt:
            search = vary_alike(search, equations.first)
            found = while_loop(lambda search: ~search.done, attempt, search).solution
        else:
            found = attempt(search).solution
        faults = (~finite, Status.NOT_FINITE), (prepared.singular, Status.SINGULAR)
        return found._replace(info=amended(found.info, *faults))

    @compiled  # So that all the solves of a program are traced once.
    def correct(
        self,
        prepared: Prepared,
        method: Array,
        r: Vector,
        x: Vector,
        known: PerField,
        tolerance: Array,
        first: Array,
        transpose: bool,
    ) -> Correction:
        """Solve A d = r with one method and the matrix alone. Only a `first` d gets a bound."""
        balance = prepared.balance
        A, magnitudes = products(prepared.A, prepared.border)
        # With r near √A, neither its square nor d's overflows.
        size, root = largest(r), jnp.sqrt(balance.diagonal().max())
        restore = lambda v: size * (v / root)
        r = vary_alike(divide(r, size) * root, prepared.entries)
        pairs = list(zip(self.methods, prepared.states))
        solvers = [m.attempt(state, A, prepared.border, transpose) for m, state in pairs]
        found = _pick(method, [functools.partial(solve, r, tolerance) for solve in solvers], r)

        d = restore(found.x)
        yardstick = balance.yardstick(x + d, known)
        left, rounding = r - A(found.x), epsilon() * magnitudes(found.x)
        natural = divide(yardstick.natural, yardstick.natural.max())
        weights = reciprocal(balance.equation_sizes(natural))
        weights = divide(weights, largest(weights * r))
        within = lambda share, w: (
            plain_norm(w * left) <= share * plain_norm(w * r) + 10 * plain_norm(w * rounding)
        )
        bound = jnp.full_like(known, jnp.inf)
        if getattr(self.methods[0], "sees_smooth_errors", False):
            # One cycle finds the smooth part of the error, unless jumps in the matrix hide it.
            cycle = self.methods[0].inverse(prepared.states[0], prepared.border, transpose)
            sizes = lambda: self.fields.sizes(cycle(jnp.abs(left) + rounding))
            bound = contrast(balance, yardstick) * restore(
                when(first & (method == 0), sizes, bound)
            )
        return Correction(
            d=d,
            yardstick=yardstick,
            left=restore(plain_norm(left)),
            met=within(tolerance, 1),
            exhausted=found.exhausted,
            telling=within(0.1, weights),
            bound=bound,
            doubtful=found.doubtful,
        )

    def divide(self, prepared: Prepared, matvec: Operator, action: Operator, b: Vector) -> Vector:
        """A differentiable solve that is NaN on failure.

        Derivatives of A come from `matvec`. `action` is the same product with nothing stored.
        """

        def solve(transpose: bool, _: Callable[[Vector], Vector], b: Vector) -> Vector:
            flipped = lambda y: jax.vjp(action, jnp.zeros_like(y) + 0 * y)[1](y)[0]
            product = flipped if transpose and not self.symmetric else action
            equations = Affine.of(product, b, len(self.fields.same_space))
            found = self.solve(prepared, equations, transpose)
            return poison(found.x, found.info.converged)

        both = [functools.partial(solve, transpose) for transpose in (False, True)]
        return lax.custom_linear_solve(matvec, b, *both)


def _pick(method: Array, attempts: Sequence[Callable[[], Attempted]], like: Vector) -> Attempted:
    if len(attempts) == 1:
        return attempts[0]()
    found = Attempted(jnp.zeros_like(like), jnp.array(False), jnp.array(False))
    for k, attempt in enumerate(attempts):
        found = when(method == k, attempt, vary_alike(found, like))
    return found


def _probe(equations: Affine, balance: Balance, x: Vector, probing: Array) -> Affine:
    """If `probing`, the equations with a random load added, to be solved from their solution x.

    A singular system may well have solutions for a user's load, but has none for this one.
    """
    sizes = balance.yardstick(x, equations.known).natural
    load = balance.equation_sizes(jnp.where(sizes > 0, sizes, 1)) * scattered(x.shape)
    load = jnp.where(probing, epsilon() ** 0.5 * load, 0)
    return equations._replace(
        residual=lambda x: equations.residual(x) + load,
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
