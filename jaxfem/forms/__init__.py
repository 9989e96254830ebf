"""Forms, and their integrals over regions.

`bind` stages each term of a `Form` as a `Kernel`, and joins it with a region and its bases in an
`Integral`, which is the one assembler.
"""

from jaxfem.forms.assembler import assemble, integrate_all
from jaxfem.forms.bilinear import (
    acts_like_a_mass,
    coupled_spaces,
    is_symmetric,
    links_of,
    own_orders,
)
from jaxfem.forms.binding import Kind, bind, bind_weak, conjugates
from jaxfem.forms.derived_fields import derived
from jaxfem.forms.display import Shown, as_series, as_shown, frames_of
from jaxfem.forms.field import Field, jump, mean
from jaxfem.forms.form import Form, check_fields, dp, dS, ds, dx
from jaxfem.forms.integral import Integral
from jaxfem.forms.item import Blocks, Shapes
from jaxfem.forms.kernel import Input, Kernel
from jaxfem.forms.load_error import MOST_ERROR, LoadError
from jaxfem.forms.norms import errornorm, integrate, squares
from jaxfem.forms.separation import Separated
from jaxfem.forms.sparsity import (
    CellDofs,
    Links,
    Slots,
    entry_slots,
    linked_patches,
    space_key,
    whole_pattern,
    with_facets,
)
