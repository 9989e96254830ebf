"""The size of tiles and the width of steps that suit a platform, and the memory that they take."""

from jaxfem.core import TooLarge, device_memory, float_dtype
from jaxfem.linalg.direct.dissection import dissect
from jaxfem.linalg.direct.schedule import Schedule, Widths, schedule
from jaxfem.linalg.direct.supernodes import Supernodes
from jaxfem.linalg.layout import Layout

# On a CPU a step's operands stay in the cache, and small tiles store few zeros. LLVM unrolls
# a loop over fewer than 32 diagonal tiles, and then finds no vectors in it.
_CPU_TILE = 16
_CPU = Widths(
    diagonals=32, tiles=64, sweep=64, products=((32, 32, 1, 1), (8, 64, 4, 2), (2, 128, 8, 8))
)
# A GPU pays for each launch. These are its estimated seconds for a round, and for a stored number.
_GPU_TILES, _ROUND, _STORED = (32, 64, 128, 256), 5e-4, 1e-10
_GPU_STEP = 2**24  # The most numbers in one operand of a step.
_GPU_SHARE = 1 / 8  # Of the memory. Large tiles store many zeros, and may take no more.


def sides(layout: Layout) -> int:
    """The triangular factors that are stored. A GPU inverts its large tiles by a library's LU."""
    return 1 if layout.symmetric and layout.on_cpu else 2


def supernodes_for(layout: Layout) -> Supernodes:
    cache, block = layout.pattern.cache, layout.modes.shape[1]
    tree = cache.get("tree", lambda: dissect(layout.pattern, layout.points, block))

    def tiled(tile: int) -> Supernodes:
        return cache.get(("supernodes", tile), lambda: Supernodes(tree, block, tile))

    if layout.on_cpu:
        return tiled(_CPU_TILE)
    smallest, *larger = map(tiled, _GPU_TILES)
    roomy = [own for own in larger if _bytes(layout, own) <= _GPU_SHARE * device_memory()]
    return min(
        [smallest, *roomy],
        key=lambda own: _ROUND * own.rounds + _STORED * layout.copies * own.stored,
    )


def bytes_needed(layout: Layout) -> int:
    return _bytes(layout, supernodes_for(layout))


def _bytes(layout: Layout, nodes: Supernodes) -> int:
    operands = 0 if layout.on_cpu else 4 * min(_GPU_STEP, nodes.stored)
    return layout.copies * sides(layout) * (nodes.stored + operands) * float_dtype().itemsize


def fits(layout: Layout, share: float) -> bool:
    """Whether it takes no more than this share of the device's memory, and can be indexed."""
    nodes = supernodes_for(layout)
    rows = sides(layout) * nodes.stored // nodes.tile
    return bytes_needed(layout) <= share * device_memory() and rows < 2**30


def schedule_for(layout: Layout) -> Schedule:
    if not fits(layout, share=1):
        needed, present = bytes_needed(layout) / 1e9, device_memory() / 1e9
        limit = f"the device has {present:.3g} GB" if needed > present else "indices have 32 bits"
        batch = f"{layout.copies} matrices of " * (layout.copies > 1)
        raise TooLarge(
            f"factorising {batch}{layout.num_dofs:,} unknowns would take {needed:.3g} GB, "
            f"but {limit}. Leave out solver=, or name fem.CG() or fem.GMRES()."
        )
    nodes, widths = supernodes_for(layout), _CPU
    if not layout.on_cpu:
        most = _GPU_STEP // nodes.tile**2
        widths = Widths(most, most, most, ((most, nodes.tile, 1, 1),), lockstep=True)
    key = "schedule", nodes.tile, widths
    return layout.pattern.cache.get(
        key, lambda: schedule(nodes, layout.pattern, layout.kinds, widths)
    )
