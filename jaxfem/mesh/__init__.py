"""Topology, groups and places, geometry, generators, refinement, partitions and point location.

A `Mesh` is what users hold. Other packages reach its parts with `topology_of`, `groups_of` and
`coordinates`.
"""

from jaxfem.mesh.access import (
    as_argument,
    check_mesh,
    groups_of,
    members,
    moved_points,
    preferring_moved,
    regrouped,
    topology_of,
    unmoved,
    unsharded,
)
from jaxfem.mesh.cell_types import (
    family_cell,
    geometry_element,
    gmsh_nodes,
    nested_nodes,
    type_name,
    unsupported,
)
from jaxfem.mesh.conformity import warn_of_hanging_nodes
from jaxfem.mesh.entities import mesh_points_at, number_nodes
from jaxfem.mesh.export import teach_meshio
from jaxfem.mesh.generators import box, disk, interval, rectangle, unit_cube, unit_square
from jaxfem.mesh.geometry import diameters, format_point, has_affine_cells, is_affine, positions
from jaxfem.mesh.interfaces import Interfaces, interior_patches, translates
from jaxfem.mesh.location import Location, image_offset, inverse_jacobians, locate, locate_beside
from jaxfem.mesh.mesh import ByType, Mesh, by_type, coordinates, partition_of
from jaxfem.mesh.partition import Partition
from jaxfem.mesh.patches import (
    Patch,
    SplitPatch,
    all_cells,
    cell_patches,
    facet_patches,
    global_cells,
    patches_of_cells,
    patches_of_sides,
    sides_on,
)
from jaxfem.mesh.places import (
    BOUNDARY,
    KINDS,
    ByPlace,
    GroupName,
    Groups,
    Members,
    Periodic,
    Place,
    Predicate,
    Without,
    as_place,
    by_place,
    listed_points,
    open_sides,
    passes,
    passing,
    place_name,
)
from jaxfem.mesh.refinement import Children
from jaxfem.mesh.spans import Span, edges_of
from jaxfem.mesh.surfaces import border_of, facet_sizes, kinks
from jaxfem.mesh.topology import SIDES, Block, Topology, connect, row_keys, widened
from jaxfem.mesh.validation import DuplicateCells
