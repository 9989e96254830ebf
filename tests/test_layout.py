"""No package reaches past another's `__init__.py`, and a user's editor gets the right types."""

import ast
import subprocess
import sys

import pytest
from helpers import ROOT

PACKAGE = ROOT / "jaxfem"
NAMED_TUPLE = {"_replace", "_asdict", "_fields"}


def nodes_in(folder):
    files = folder.rglob("*.py") if folder != PACKAGE else folder.glob("*.py")
    return [(f, node) for f in files for node in ast.walk(ast.parse(f.read_text("utf-8")))]


def exported(package):
    tree = ast.parse((PACKAGE / package / "__init__.py").read_text("utf-8"))
    assert ast.get_docstring(tree)
    return {a.asname or a.name for n in tree.body if isinstance(n, ast.ImportFrom) for a in n.names}


def trespasses(package, nodes):
    """Imports of what another package does not export, and uses of its private attributes."""
    own = set(NAMED_TUPLE)
    for _, node in nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            own.add(node.name)
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            own.add(getattr(node, "id", None) or node.attr)
    for file, node in nodes:
        if isinstance(node, ast.Import):
            wrong = any(alias.name.startswith("jaxfem.") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            top, other, *deeper = [*(node.module or "").split("."), ""]
            names = {alias.name for alias in node.names}
            crosses = top == "jaxfem" and other not in ("", package)
            wrong = node.level or (crosses and (any(deeper) or not names <= exported(other)))
        else:
            name = node.attr if isinstance(node, ast.Attribute) else getattr(node, "arg", None)
            name = name if isinstance(node, ast.Attribute | ast.keyword) and name else ""
            wrong = name.startswith("_") and not name.endswith("__") and name not in own
        if wrong:
            yield f"{file}:{node.lineno}"


@pytest.mark.parametrize(
    "folder",
    [PACKAGE, *(f.parent for f in sorted(PACKAGE.glob("*/__init__.py")))],
    ids=lambda folder: folder.name,
)
def test_a_package_uses_only_what_others_export(folder):
    assert list(trespasses(folder.name, nodes_in(folder))) == []


@pytest.mark.parametrize(
    "code",
    [
        "from jaxfem.mesh.topology import Topology",
        "from jaxfem.mesh import topology",
        "import jaxfem.mesh.topology",
        "from ..mesh import Mesh",
        "V._numbering",
        "replace(mesh, _moved=None)",
    ],
)
def test_the_check_sees_a_trespass(code):
    assert list(trespasses("forms", [("file", node) for node in ast.walk(ast.parse(code))]))


USAGE = """
from typing import assert_type
import jax, jax.numpy as jnp
import jaxfem as fem

class Mine:
    def prepare(self, A): return lambda b: b

mesh = fem.unit_square(2).with_groups(cells={"a": lambda x: x[0] < 1}, points={3: [0]})
V = fem.FunctionSpace(mesh, periodic={"left": "right"})
a, L = fem.poisson_forms({"a": 2.0}, lambda x: x[0], robin={"top": (1.0, jnp.ones(()))})
held = {"left": 0.0}
u = assert_type(fem.solve_poisson(V, dirichlet=held, solver=Mine()), fem.Function)
assert_type(fem.solve_poisson(V, u, u.grad, full_output=True)[1].converged, jax.Array)
assert_type(fem.solve(a, L, V, dirichlet={fem.BOUNDARY: (0.0, None)}), fem.Function)
assert_type(fem.solve(a, 0, (V, V), dirichlet=(held, None)), tuple[fem.Function, ...])
assert_type(fem.solve(a, L, V, full_output=True)[0], fem.Function)
assert_type(fem.solve_nonlinear(a - L, u, solver=fem.CG(preconditioner=Mine())), fem.Function)
assert_type(fem.minimize(L, (u, u))[0], fem.Function)
assert_type(fem.eigenpairs(a, a, V, 2)[1], list[fem.Function])
assert_type(fem.project(u, V), fem.Function)
assert_type(fem.assemble(a, V, V).todense(), jax.Array)
assert_type(fem.assemble(a, u, u), jax.Array)
fem.solve(a, L, V, solver="cg")  # type: ignore[call-overload]
fem.solve(a, L, V, dirichelt=0.0)  # type: ignore[call-overload]
fem.dx(lambda: 1.0, on=1.5)  # type: ignore[arg-type]
"""


def test_a_type_checker_knows_what_the_solves_return(tmp_path):
    (script := tmp_path / "usage.py").write_text(USAGE)
    flags = "--warn-unused-ignores", "--allow-untyped-defs", "--follow-imports=silent"
    command = [sys.executable, "-m", "mypy", *flags, script]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
