"""What a problem's terms decide about its unknowns: if they are complex, and what is coupled.

A complex problem is solved as the real one for both its parts. So every solver and every rule of
differentiation serves it as it is, and an integrand need not be holomorphic.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

from jaxfem.core import is_complex, replace
from jaxfem.forms import Integral, links_of
from jaxfem.linalg import SparseMatrix, origin_of
from jaxfem.systems.constraints import Constraints
from jaxfem.systems.residual import Addend

Forms = TypeVar("Forms", bound=Sequence[Sequence[Addend]])


def posed(
    constraints: Constraints, bind: Callable[[Constraints], Forms], timed: bool = False
) -> tuple[Constraints, Forms]:
    """The terms of each form that `bind` gives, and the constraints that suit them."""
    forms = bind(constraints)
    if not constraints.is_paired and (
        any(map(any_complex, forms)) or constraints.is_complex(timed)
    ):
        constraints = constraints.in_pairs()
        forms = bind(constraints)
    terms = [term for form in forms for term in form]
    stored = (origin_of(term).links for term in terms if isinstance(term, SparseMatrix))
    links = links_of([term for term in terms if isinstance(term, Integral)]).union(*stored)
    return replace(constraints, links=links), forms


def any_complex(terms: Sequence[Addend]) -> bool:
    return any(t.kernel.is_complex if isinstance(t, Integral) else is_complex(t) for t in terms)
