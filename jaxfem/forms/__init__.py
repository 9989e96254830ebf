"""Forms, and their integrals over regions.

`bind` stages each term of a `Form` as a `Kernel`, and joins it with a region and its bases in an
`Integral`, which is the one assembler.
"""

from jaxfem.forms.assembler import assemble
from jaxfem.forms.assembly import matrix, total_integral, vector
from jaxfem.forms.binding import Bound, Spaces, bind
from jaxfem.forms.form import Field, Form, check_fields, ds, dx
from jaxfem.forms.integral import Integral, Values
from jaxfem.forms.norms import errornorm, integrate
from jaxfem.forms.sparsity import Sparsity, cell_dofs, space_key
