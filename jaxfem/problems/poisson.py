"""−∇·(α∇u) = f, with Dirichlet, flux and Robin conditions."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfem.core import all_true, compiled, concrete, small, total
from jaxfem.forms import Bound, Field, Form, Integral, ds, dx, total_integral
from jaxfem.linalg import CG, BiCGStab, Solver
from jaxfem.mesh import BOUNDARY, Place, Without, as_place, topology_of
from jaxfem.problems.linear import linear_terms, solve_terms
from jaxfem.spaces import Function, FunctionSpace, numbering_of, shaped
from jaxfem.systems import IMBALANCE, Check, Setup, floating_piece, node_pieces, offender


def conduct(alpha: Array, gradient: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """α∇u, for a scalar or a tensor α."""
    dim = len(gradient)
    if alpha.shape not in ((), (1,), (dim, dim)):
        raise ValueError(
            f"alpha must be a scalar or a {dim} × {dim} tensor, but has shape {alpha.shape}. Use "
            "jnp.diag for a value in each direction, and fem.per_cell for one in each cell."
        )
    return alpha @ gradient if alpha.ndim == 2 else alpha * gradient


def _diffusion(u: Field, v: Field, alpha: Array) -> Array:
    return conduct(alpha, u.grad) @ v.grad


def _source(v: Field, f: Array) -> Array:
    return shaped(f, (), "f", 0) * v.value


def _outflow(v: Field, outflux: Array) -> Array:
    return shaped(outflux, (), "outflux", 0) * v.value


def _exchange(u: Field, v: Field, h: Array) -> Array:
    return shaped(h, (), "robin's h", 0) * u.value * v.value


def _ambient(v: Field, h: Array, u_far: Array) -> Array:
    return h * shaped(u_far, (), "robin's u_far", 0) * v.value


def _conditions(given: Any) -> Iterator[tuple[Place, Any]]:
    """Each place with its value, less what later entries take from it."""
    if given is None:
        return
    entries = list((given if isinstance(given, Mapping) else {BOUNDARY: given}).items())
    for k, (place, value) in enumerate(entries):
        later = as_place([other for other, _ in entries[k + 1 :]])
        yield (Without(as_place(place), later) if later else place), value


def poisson_forms(
    alpha: Any = 1.0, f: Any = 0.0, outflux: Any = None, robin: Any = None
) -> tuple[Form, Form]:
    """The forms (a, L) that `solve_poisson` solves."""
    a, L = dx(_diffusion, alpha=alpha), dx(_source, f=f)
    for place, value in _conditions(outflux):
        L -= ds(_outflow, on=place, outflux=value)
    for place, pair in _conditions(robin):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"robin takes a pair (h, u_far) for each place, not {pair!r:.80}.")
        a += ds(_exchange, on=place, h=pair[0])
        L += ds(_ambient, on=place, h=pair[0], u_far=pair[1])
    return a, L


def solve_poisson(
    V: FunctionSpace,
    alpha: Any = 1.0,
    f: Any = 0.0,
    *,
    dirichlet: Any = None,
    outflux: Any = None,
    robin: Any = None,
    solver: Solver | None = None,
    full_output: bool = False,
) -> Any:
    """Solve −∇·(α∇u) = f, for a positive scalar or a positive definite tensor α.

    `outflux={place: h}` means −α ∂u/∂n = h, and `robin={place: (h, u_far)}` means
    −α ∂u/∂n = h (u − u_far). Other facets are insulated. With neither `dirichlet` nor `robin`,
    sources and outflux must balance, and the solution has zero mean.
    """
    if not isinstance(V, FunctionSpace) or V.shape:
        raise TypeError(f"solve_poisson takes a scalar FunctionSpace, not {V!r:.80}.")
    numbering, setup = numbering_of(V), Setup(V, dirichlet)
    if any(len(e.entity_nodes[e.cell.dim][0]) == len(e.nodes) for e in numbering.elements):
        raise ValueError("solve_poisson needs cells that share nodes, but this space has none.")
    terms = linear_terms(*poisson_forms(alpha, f, outflux, robin), setup)
    having = lambda integrand: [term for term in terms if term.term.integrand is integrand]
    checks = [_sign_check(term, "alpha", setup) for term in having(_diffusion)]
    checks += [_sign_check(term, "h", setup) for term in having(_exchange)]

    fixed = np.flatnonzero(setup.fixed[0])
    held = np.concatenate([fixed, *(t.integral.bases[0][0].nodes[:, 0] for t in having(_exchange))])
    nullspace = []
    if not len(held) and not node_pieces(numbering).any():
        nullspace = [Function(V, np.ones(V.num_nodes))]
        checks.append(_balance_check(having(_source), having(_outflow), V))
    elif loose := floating_piece(numbering, held):
        message = f"nothing holds {loose}. Give each piece a dirichlet or a robin condition."
        checks.append(Check(np.False_, lambda: message))

    tensors = [t.integral.coefficients["alpha"] for t in having(_diffusion)]
    tensors = [concrete(samples) for samples in tensors if samples.ndim == 4]
    return solve_terms(
        *(setup, terms, nullspace, solver, full_output, checks),
        balanced=True,
        default=CG() if all(map(_known_symmetric, tensors)) else BiCGStab(),
        fallback=False,
        symmetric=not tensors,
        regular=not having(_exchange) or not floating_piece(numbering, fixed),
    )


def _known_symmetric(tensors: Float[np.ndarray, "item point dim dim"] | None) -> bool:
    size = lambda x: np.abs(x).max((2, 3))
    return tensors is not None and not (size(tensors - tensors.mT) > 1e-6 * size(tensors)).any()


def _sign_check(term: Bound, name: str, setup: Setup) -> Check:
    """CG can converge on a problem that is not well posed, so signs are checked directly."""
    samples = term.integral.coefficients[name]
    good, holds = _positive(samples, name == "alpha")
    found = lambda: offender(term, topology_of(setup.mesh), name, ~good)
    if name == "h":
        return Check(holds, lambda: f"robin's h must be finite and not negative, but {found()}.")
    kind = "positive definite" if samples.ndim == 4 else "positive"
    advice = "To fit it, solve for log(alpha)."
    return Check(holds, lambda: f"alpha must be {kind} and finite, but {found()}. {advice}")


@compiled
def _positive(samples: Array, strictly: bool) -> tuple[Bool[Array, "item point"], Bool[Array, ""]]:
    if samples.ndim == 4:
        S = (samples + samples.mT) / jnp.abs(samples).max((2, 3), keepdims=True)
        minors = [small.determinant(S[..., :k, :k]) for k in range(1, S.shape[-1] + 1)]
        good = (jnp.stack(minors) > 0).all(0)
    else:
        values = samples.reshape(samples.shape[:2])
        good = jnp.isfinite(values) & (values > 0 if strictly else values >= 0)
    return good, all_true(good)


def _balance_check(sources: list[Bound], outflows: list[Bound], V: FunctionSpace) -> Check:
    integrals = [[term.integral for term in terms] for terms in (sources, outflows)]
    holds, source, outflow = _balance(*integrals, V.num_nodes)
    return Check(
        holds,
        lambda: (
            f"sources and outflux do not balance: ∫f = {concrete(source):.6g} but ∫h = "
            f"{concrete(outflow):.6g}. With no dirichlet or robin condition they must be equal."
        ),
    )


@compiled
def _balance(sources: list[Integral], outflows: list[Integral], nodes: int) -> tuple[Array, ...]:
    def integrate(integrals: list[Integral], change: Any = lambda samples: samples) -> Array:
        changed = [
            i._replace(coefficients={k: change(c) for k, c in i.coefficients.items()})
            for i in integrals
        ]
        return total([jnp.zeros(()), *(total_integral(i, [(jnp.ones(nodes),)]) for i in changed)])

    # These are terms of a − L, in which the source has a minus sign.
    source, outflow = -integrate(sources), integrate(outflows)
    size = integrate(outflows, jnp.abs) - integrate(sources, jnp.abs)
    return ~(jnp.abs(source - outflow) > IMBALANCE * size), source, outflow
