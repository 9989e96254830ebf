"""The gradient step in NGSolve and in scikit-fem, each with its adjoint written by hand."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

RTOL = 1e-8
LAME = 1.5  # λ / μ, with μ = α, in the elasticity problem.


def renumbered(points, cells):
    """Nodes by reverse Cuthill-McKee, and cells by their lowest node. Also the cells' order."""
    k = cells.shape[1]
    pairs = np.repeat(cells, k, axis=1).ravel(), np.tile(cells, k).ravel()
    order = reverse_cuthill_mckee(coo_array((np.ones(len(pairs[0])), pairs)).tocsr(), True)
    cells = np.argsort(order)[cells]
    by_node = np.argsort(cells.min(1), kind="stable")
    return points[order], cells[by_node], by_node


def boundary_facets(points, cells):
    """The facets on the sides of the unit square or cube."""
    facets = []
    for x in points.T:
        for side in (x < 1e-9, x > 1 - 1e-9):
            on = side[cells]
            touching = on.sum(1) == cells.shape[1] - 1
            facets.append(cells[touching][on[touching]].reshape(-1, cells.shape[1] - 1))
    return np.concatenate(facets)


def ngsolve_step(points, cells, degree, elastic, method):
    """`method` is "sparsecholesky", or the name of a preconditioner for CG."""
    import netgen.meshing
    import ngsolve as ng

    ng.SetNumThreads(2)
    dim = points.shape[1]
    native = netgen.meshing.Mesh(dim=dim)
    native.AddPoints(np.pad(points, ((0, 0), (0, 3 - dim))))
    for d, rows, name in (dim, cells, "body"), (dim - 1, boundary_facets(points, cells), "wall"):
        native.AddElements(d, native.AddRegion(name, d), rows.astype(np.int32), base=0)
    mesh = ng.Mesh(native)
    with ng.TaskManager():
        V = (ng.VectorH1 if elastic else ng.H1)(mesh, order=degree, dirichlet="wall")
        cellwise = ng.L2(mesh, order=0)
    alpha, solution, adjoint = ng.GridFunction(cellwise), ng.GridFunction(V), ng.GridFunction(V)

    def energy(u, v):
        if not elastic:
            return ng.grad(u) * ng.grad(v)
        strains = ng.InnerProduct(ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v)))
        return 2 * strains + LAME * ng.Trace(ng.Grad(u)) * ng.Trace(ng.Grad(v))

    u, v = V.TnT()
    a = ng.BilinearForm((alpha * energy(u, v)).Compile() * ng.dx, symmetric=True)
    load = ng.LinearForm((v[dim - 1] if elastic else v) * ng.dx)
    exact = ng.dx(bonus_intorder=2 * degree - 2)
    slope = ng.LinearForm((-energy(solution, adjoint) * cellwise.TestFunction()).Compile() * exact)
    preconditioner = None if method == "sparsecholesky" else ng.Preconditioner(a, method)
    rhs, inverse = solution.vec.CreateVector(), None
    vertices = len(points) * (dim if elastic else 1)

    def step(values):
        nonlocal inverse
        alpha.vec.FV().NumPy()[:] = values
        with ng.TaskManager():
            a.Assemble()
            load.Assemble()
            if preconditioner is not None:
                inverse = ng.CGSolver(a.mat, preconditioner.mat, tol=RTOL, maxiter=10000)
            elif inverse is None:
                inverse = a.mat.Inverse(V.FreeDofs(), inverse=method)
            else:
                inverse.Update()
            solution.vec.data = inverse * load.vec
            at_vertices = solution.vec.FV().NumPy()[:vertices]
            rhs[:] = 0
            rhs.FV().NumPy()[:vertices] = 2 * at_vertices
            adjoint.vec.data = inverse * rhs
            slope.Assemble()
        return at_vertices @ at_vertices, slope.vec.FV().NumPy().copy()

    return step


def skfem_step(points, cells, degree, elastic, method):
    """`method` is "superlu" or "pyamg"."""
    import pyamg
    import skfem
    from scipy.sparse.linalg import splu
    from skfem.helpers import ddot, div, dot, grad, sym_grad

    dim = points.shape[1]
    mesh = (skfem.MeshTri if dim == 2 else skfem.MeshTet)(points.T.copy(), cells.T.copy())
    element = getattr(skfem, f"Element{'Tri' if dim == 2 else 'Tet'}P{degree}")()
    element = skfem.ElementVector(element) if elastic else element
    basis = skfem.Basis(mesh, element, intorder=degree)
    free = basis.complement_dofs(basis.get_dofs())
    at_vertices = basis.nodal_dofs.ravel()

    def energy(u, v):
        if elastic:
            return 2 * ddot(sym_grad(u), sym_grad(v)) + LAME * div(u) * div(v)
        return dot(grad(u), grad(v))

    stiffness = skfem.BilinearForm(lambda u, v, w: w.alpha * energy(u, v))
    load = skfem.LinearForm(lambda v, w: v[dim - 1] if elastic else v)
    slope = skfem.Functional(lambda w: -energy(w.u, w.z))

    def step(values):
        alpha = np.broadcast_to(values[:, None], basis.dx.shape)
        A = stiffness.assemble(basis, alpha=alpha)[free][:, free]
        if method == "superlu":
            options = {"SymmetricMode": True}
            solve = splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
        else:
            levels = pyamg.smoothed_aggregation_solver(A)
            solve = lambda b: levels.solve(b, tol=RTOL, accel="cg", maxiter=1000)
        u, z, rhs = basis.zeros(), basis.zeros(), basis.zeros()
        u[free] = solve(load.assemble(basis)[free])
        rhs[at_vertices] = 2 * u[at_vertices]
        z[free] = solve(rhs[free])
        gradient = slope.elemental(basis, u=basis.interpolate(u), z=basis.interpolate(z))
        return u[at_vertices] @ u[at_vertices], gradient

    return step
