"""Forms, and their integrals over regions.

`bind` stages each term of a `Form` as a `Kernel`, and joins it with a region and its bases in an
`Integral`, which is the one assembler.
"""

from jaxfem.forms.assembler import assemble, integrate_all
from jaxfem.forms.bilinear import acts_like_a_mass, is_symmetric, own_orders
from jaxfem.forms.binding import Kind, bind, bind_weak
from jaxfem.forms.derived_fields import derived
from jaxfem.forms.display import Shown, as_series, as_shown, frames_of
from jaxfem.forms.form import Field, Form, check_fields, dp, ds, dx
from jaxfem.forms.integral import Integral
from jaxfem.forms.item import Blocks, Shapes
from jaxfem.forms.kernel import Input
from jaxfem.forms.norms import errornorm, integrate
from jaxfem.forms.separation import Separated
from jaxfem.forms.sparsity import CellDofs, Slots, entry_slots, space_key, whole_pattern
