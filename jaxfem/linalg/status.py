"""How a solve ended."""

import enum
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey
from jaxtyping import Array, Bool, Float, Int

from jaxfem.core import Flag, concrete, one_line


class Status(enum.IntEnum):
    CONVERGED = 0
    NOT_CONVERGED = 1
    NOT_FINITE = 2
    SINGULAR = 3
    BAD_INPUT = 4
    DIVERGED = 5
    UNBALANCED = 6
    NOT_A_NULLSPACE = 7
    IMPRECISE = 8
    UNSTABLE = 9


class Method(enum.IntEnum):
    NONE = 0
    DENSE = 1
    DIRECT = 2
    HOST_DIRECT = 3
    CG = 4
    BICGSTAB = 5
    GMRES = 6
    MULTIGRID = 7
    JACOBI = 8
    CUSTOM = 9
    LOBPCG = 10


class Work(NamedTuple):
    """What a solve did."""

    method: Int[Array, ""]
    iterations: Int[Array, ""]
    steps: Int[Array, ""]  # Of Newton's method.

    @staticmethod
    def none() -> "Work":
        return Work(jnp.int32(Method.NONE), jnp.int32(0), jnp.int32(0))

    def then(self, later: "Work") -> "Work":
        method = jnp.where(later.iterations > 0, later.method, self.method)
        return Work(method, self.iterations + later.iterations, self.steps + later.steps)


class _Ending(NamedTuple):
    converged: Bool[Array, ""]
    residual: Float[Array, ""]
    status: Int[Array, ""]


@jax.tree_util.register_pytree_with_keys_class
class Info(_Ending):
    """How a solve ended: a named tuple of `converged`, `residual` and `status`.

    `residual` is the true relative residual. `status` is 0 exactly when `converged`. Beside those
    three it has `method`, `iterations` and `steps`.
    """

    work: Work

    def __new__(
        cls, converged: Array, residual: Array, status: Array, work: Work | None = None
    ) -> Self:
        info = super().__new__(cls, converged, residual, status)
        info.work = Work.none() if work is None else work
        return info

    def _replace(self, **fields: Array | Work) -> Self:  # type: ignore[override]
        parts = self._asdict() | {"work": self.work} | fields
        return type(self)(**parts)  # type: ignore[arg-type]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[GetAttrKey, object]], None]:
        return [(GetAttrKey(name), getattr(self, name)) for name in (*self._fields, "work")], None

    @classmethod
    def tree_unflatten(cls, static: None, parts: tuple[Array, Array, Array, Work]) -> Self:
        return cls(*parts)

    @property
    def method(self) -> str | np.ndarray:
        """The name of the linear solver that ran last, such as `"direct"` or `"cg"`."""
        if (code := concrete(self.work.method)) is None:
            raise TypeError("the method's name is not known while it is traced. Return the info.")
        names = np.array([method.name.lower().replace("_", " ") for method in Method])[code]
        return names if code.ndim else str(names)

    @property
    def iterations(self) -> Int[Array, ""]:
        """Those of all its linear solves. Each use of a factorisation counts as one."""
        return self.work.iterations

    @property
    def steps(self) -> Int[Array, ""]:
        """Those of Newton's method, which are none for a linear problem."""
        return self.work.steps

    def __repr__(self) -> str:
        status, residual = concrete(self.status), concrete(self.residual)
        if status is None or residual is None or status.dtype.kind != "i":
            return f"<Info of {one_line(self.status)}>"
        if status.ndim:
            return f"<Info: {np.sum(status == Status.CONVERGED)} of {status.size} converged>"
        name = Status(int(status)).name.lower().replace("_", " ")
        steps = f" in {self.steps} Newton step(s)" if self.steps else ""
        return (
            f"<Info: {name} (status {status}), relative residual {residual:.1e}, "
            f"{self.iterations} iteration(s) of {self.method}{steps}>"
        )


def amended(info: Info, *cases: tuple[Flag, Status | Array]) -> Info:
    """`info`, unless one of the cases holds."""
    return first_fault(info.residual, *cases, (~info.converged, info.status))._replace(
        work=info.work
    )


def first_fault(residual: Array, *cases: tuple[Flag, Status | Array]) -> Info:
    """The status of the first case that holds, or success if none does."""
    status = jnp.int32(Status.CONVERGED)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code), status)
    return Info(status == Status.CONVERGED, residual, status)
