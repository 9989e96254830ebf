"""Node numbering, functions and coefficients, and their values at points.

A `Region` says where values are wanted, and a `Basis` is the only code that computes them.
"""

from jaxfem.spaces.basis import Basis, Side
from jaxfem.spaces.bernstein import Bernstein
from jaxfem.spaces.coefficients import (
    NO_TIME,
    Coefficient,
    CoefficientLike,
    Constant,
    Formula,
    Nodal,
    Samples,
    Time,
    foreign_points,
    on_each_side,
    shaped,
)
from jaxfem.spaces.conversion import as_coefficient
from jaxfem.spaces.function import (
    Function,
    Gradient,
    Index,
    as_factor,
    as_real,
    cell_size,
    check_function,
    check_has_gradient,
    nodal_values,
    per_cell,
    sample_on_host,
)
from jaxfem.spaces.interpolation import Assignment, assign, interpolate
from jaxfem.spaces.mapping import (
    CellMap,
    Corners,
    LocalMap,
    exact_positions,
    positions_on,
    projectors_on,
)
from jaxfem.spaces.numbering import Numbering
from jaxfem.spaces.orientation import Turn, redirected
from jaxfem.spaces.periodicity import matching_points
from jaxfem.spaces.piecewise import Piecewise
from jaxfem.spaces.points import as_points, located, on_mesh_points, spot_regions
from jaxfem.spaces.quantities import (
    ORDERS,
    CellBasis,
    Frame,
    Quantity,
    inverse_power,
    map_order,
    over_points,
    pushed,
    quantity_degree,
    quantity_shapes,
)
from jaxfem.spaces.region import Region
from jaxfem.spaces.selection import every_node_on, has_nodes_on, node_ids, nodes_on
from jaxfem.spaces.shares import Order, Shares
from jaxfem.spaces.space import (
    ConstantSpace,
    FunctionSpace,
    PairedSpace,
    QuadratureSpace,
    Spaces,
    Values,
    at_degree,
    check_nodal,
    continuous_space,
    numbering_of,
    own_shape,
    paired,
    point_shape,
    same_space,
    space_of,
    unpaired,
    value_shape,
)
from jaxfem.spaces.tables import at_each
