"""Finding the cell and the reference point under a physical point.

Cells are the leaves of a binary tree of boxes. The tree's shape is fixed, and its boxes follow
the points, so the same search serves a mesh that moves under `jit`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfem.core import (
    AnyArray,
    Flag,
    compiled,
    epsilon,
    is_traced,
    namespace,
    narrowed,
    small,
    take,
    vary_alike,
    while_loop,
)
from jaxfem.mesh.geometry import is_affine
from jaxfem.mesh.topology import Topology
from jaxfem.reference import FiniteElement, centre, pull_inside

Points = Float[AnyArray, "point dim"]
Nodes = Float[AnyArray, "point node dim"]
_NEWTON_STEPS = 30


class Location(NamedTuple):
    """For each point, its cell within one block or −1, and its reference coordinates there."""

    cells: Int[AnyArray, " point"]
    X: Float[AnyArray, "point ref"]


def locate(topology: Topology, points: Points, x: Points) -> list[Location]:
    """Search each block: on the host if all is known, and otherwise on the device."""
    found = []
    for k, (block, order) in enumerate(zip(topology.blocks, topology.local_order)):
        if is_traced((points, x)):
            args = lax.stop_gradient((narrowed(points), narrowed(x)))
            found.append(_search_device(block.element, block.nodes, order.astype(np.int32), *args))
            continue
        build = functools.partial(_boxes, block.element, block.nodes, order, points)
        own = points is topology.points
        boxes = topology.cache.get(("boxes", k, epsilon()), build) if own else build()
        chunk = max(1, 2**18 // block.nodes.shape[1])
        with np.errstate(all="ignore"):
            parts = [
                _search_host(block.element, block.nodes, order, boxes, points, x[i : i + chunk])
                for i in range(0, max(len(x), 1), chunk)
            ]
        found.append(Location(*map(np.concatenate, zip(*parts))))
    return found


def locate_beside(
    topology: Topology, points: Points, x: Points, beside: Points | None
) -> list[Location]:
    """As `locate`, but the cell of a nearby point is taken wherever it has x too."""
    found = locate(topology, points, x)
    if beside is None:
        return found
    xp, preferred = namespace(points, x, beside), []
    if xp is jnp:
        points, x = lax.stop_gradient((jnp.asarray(narrowed(points)), jnp.asarray(narrowed(x))))
    for block, (cells, _) in zip(topology.blocks, locate(topology, points, beside)):
        with np.errstate(all="ignore"):
            X, distance = _pull_back(block.element, points[xp.asarray(block.nodes)[cells]], x)
        preferred.append(Location(xp.where(distance <= 1, cells, -1), X))
    taken = xp.stack([cells >= 0 for cells, _ in preferred]).any(0)
    return [
        Location(xp.where(taken, new.cells, old.cells), xp.where(taken[:, None], new.X, old.X))
        for new, old in zip(preferred, found)
    ]


def _tolerance(nodes: Nodes) -> Float[AnyArray, "point dim"]:
    """How far outside a cell a point may lie: rounding in the coordinates, and a little more."""
    xp = namespace(nodes)
    size = xp.ptp(nodes, axis=1).max(1, keepdims=True)
    return epsilon() ** (2 / 3) * size / 8 + 4 * epsilon() * xp.abs(nodes).max(1)


def _boxes(
    element: FiniteElement, cells: AnyArray, order: AnyArray, points: Points
) -> Float[AnyArray, "box 2 dim"]:
    """Boxes in heap order: box 1 holds all, and box i holds the boxes 2i and 2i + 1."""
    xp = namespace(points)
    nodes = take(points, take(cells, order)) if xp is jnp else points[cells[order]]
    lower, upper = nodes.min(1), nodes.max(1)
    margin = _tolerance(nodes) + (upper - lower) * (0.5 if element.degree > 1 else 0)
    # With the upper corner negated, one minimum merges two boxes.
    leaves = xp.stack([lower - margin, -upper - margin], axis=1)
    depth = (len(nodes) - 1).bit_length()
    empty = xp.full((2**depth, *leaves.shape[1:]), np.inf, leaves.dtype)
    level = xp.concatenate([leaves, empty[len(nodes) :]])
    heap = xp.concatenate([empty, level])
    if xp is jnp:  # Each pass settles one more level, and the program's size stays fixed.
        return lax.fori_loop(
            0, depth, lambda _, h: h.at[: 2**depth].set(jnp.minimum(h[::2], h[1::2])), heap
        )
    for size in 2 ** np.arange(depth)[::-1]:
        heap[size : 2 * size] = level = np.minimum(level[::2], level[1::2])
    return heap


def _in_box(box: Float[AnyArray, "... 2 dim"], x: Float[AnyArray, "... dim"]) -> AnyArray:
    return namespace(box, x).all((box[..., 0, :] <= x) & (box[..., 1, :] <= -x), -1)


def image_offset(element: FiniteElement, nodes: Nodes, x: Points, X: AnyArray) -> Points:
    """How far the image of each reference point lies from its target."""
    weights = X if is_affine(element) else element.tabulate(X)[:, 1:]
    return small.product(weights[:, None], nodes[:, 1:] - nodes[:, :1])[:, 0] - (x - nodes[:, 0])


def inverse_jacobians(element: FiniteElement, nodes: Nodes, X: AnyArray) -> AnyArray:
    edges = (nodes[:, 1:] - nodes[:, :1]).mT
    if is_affine(element):
        return small.inverse(edges)
    return small.inverse(small.product(edges, element.tabulate(X, grad=True)[:, 1:]))


def _pull_back(element: FiniteElement, nodes: Nodes, x: Points) -> tuple[AnyArray, AnyArray]:
    """The reference point nearest each target, and its distance in units of the tolerance."""
    xp = namespace(nodes, x)

    def newton(X: AnyArray) -> AnyArray:
        step = small.product(
            inverse_jacobians(element, nodes, X), image_offset(element, nodes, x, X)[..., None]
        )
        target = xp.where(xp.isfinite(step[..., 0]), X - step[..., 0], X)
        # Iterates stay near the cell, beyond which a curved map may fold.
        inside = pull_inside(element.cell, target)
        return inside + xp.clip(target - inside, -0.05, 0.05)

    X = xp.broadcast_to(xp.asarray(centre(element.cell), x.dtype), (len(x), element.cell.dim))
    if is_affine(element):
        X = newton(X)
    elif xp is jnp:

        def moving(state: tuple[int, AnyArray, AnyArray]) -> Flag:
            steps, new, old = state
            return (jnp.abs(new - old) > 8 * epsilon()).any() & (steps < _NEWTON_STEPS)

        X = while_loop(moving, lambda s: (s[0] + 1, newton(s[1]), s[1]), (0, newton(X), X))[1]
    else:
        X, every = np.array(X), (nodes, x)
        active = np.arange(len(x))
        for _ in range(_NEWTON_STEPS):
            nodes, x, old = every[0][active], every[1][active], X[active]
            X[active] = newton(old)
            active = active[np.abs(X[active] - old).max(1) > 1e-14]
        nodes, x = every
    # A node is found exactly, even where the Jacobian vanishes and Newton's method crawls.
    at_node = (nodes == x[:, None]).all(2)
    node = xp.asarray(element.nodes, x.dtype)[at_node.argmax(1)]
    X = xp.where(at_node.any(1, keepdims=True), node, pull_inside(element.cell, X))
    return X, (xp.abs(image_offset(element, nodes, x, X)) / _tolerance(nodes)).max(1)


def _search_host(
    element: FiniteElement,
    cells: np.ndarray,
    order: np.ndarray,
    boxes: AnyArray,
    points: Points,
    x: Points,
) -> Location:
    """All points descend together, as pairs of a point and a box that holds it."""
    leaves = len(boxes) // 2
    which = np.flatnonzero(_in_box(boxes[1], x))
    box = np.ones(len(which), int)
    for _ in range(leaves.bit_length() - 1):
        which, box = np.repeat(which, 2), (2 * box[:, None] + [0, 1]).ravel()
        inside = _in_box(boxes.take(box, axis=0), x.take(which, axis=0))
        which, box = which[inside], box[inside]
    real = box - leaves < len(order)
    which, candidates = which[real], order[box[real] - leaves]
    X, distance = _pull_back(element, points[cells[candidates]], x[which])
    best_last = np.argsort(-distance, kind="stable")
    best_last = best_last[distance[best_last] <= 1]
    found = Location(np.full(len(x), -1, np.int32), np.zeros((len(x), element.cell.dim)))
    found.cells[which[best_last]] = candidates[best_last]
    found.X[which[best_last]] = X[best_last]
    return found


@compiled
def _search_device(
    element: FiniteElement, cells: Array, order: Array, points: Array, x: Array
) -> Location:
    """Each point walks the tree depth first, which needs no stack in heap order."""
    boxes = _boxes(element, cells, order, points)
    leaves = len(boxes) // 2

    def skip(box: Array) -> Array:
        """The next box after everything in this one, or 0 at the end."""
        following = (box + 1) // ((box + 1) & -(box + 1))
        return jnp.where(following == 1, 0, following)

    def search(x: Array) -> Location:
        def holds(box: Array) -> AnyArray:
            return _in_box(take(boxes, box), x)

        def next_leaf(box: Array) -> Array:
            return while_loop(
                lambda box: (box > 0) & ~((box >= leaves) & holds(box)),
                lambda box: jnp.where(holds(box), 2 * box, skip(box)),
                vary_alike(box, x),
            )

        def attempt(state: tuple[Array, Location]) -> tuple[Array, Location]:
            box = next_leaf(state[0])
            cell = order[box - leaves]
            X, distance = _pull_back(element, take(points, cells[cell])[None], x[None])
            hit = (box > 0) & (distance[0] <= 1)
            found = Location(jnp.where(hit, cell, -1), jnp.where(hit, X[0], 0))
            return jnp.where(hit | (box == 0), 0, skip(box)), found

        start = jnp.int32(1), Location(jnp.int32(-1), jnp.zeros(element.cell.dim))
        return while_loop(lambda state: state[0] > 0, attempt, vary_alike(start, x))[1]

    return jax.vmap(search)(x)
