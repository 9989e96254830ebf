"""The jobs in NGSolve on two threads, with compiled symmetric forms and adjoints by hand.

Each job takes the mesh, the material and a method, and returns a function for one step.
"""

import netgen.meshing
import ngsolve as ng
import numpy as np
from jobs import DIRECT, LAME, LOADS, PENALTY, SHEAR, TIME_STEP, TIME_STEPS, WEIGHT
from ngsolve.solvers import MinRes
from peers import RTOL

# The vertices of each facet, in their order around it.
FACETS = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]],
    "hexahedron": [
        [0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7],
    ],
}  # fmt: skip


def native_mesh(job, points, cells):
    """Its boundaries are "left", "right" and "side"."""
    dim, facets = len(job.size), cells[:, FACETS[job.cell]]
    mesh = netgen.meshing.Mesh(dim=dim)
    mesh.AddPoints(np.pad(points, ((0, 0), (0, 3 - dim))))
    ends = [np.isclose(points[facets], end).all(2) for end in (0, job.size)]
    sides = (ends[0] | ends[1])[..., 1:].any(2)
    groups = {"left": ends[0][..., 0], "right": ends[1][..., 0], "side": sides}
    parts = [(dim, "body", cells)] + [(dim - 1, name, facets[on]) for name, on in groups.items()]
    for d, name, rows in parts:
        region, element = mesh.AddRegion(name, d), getattr(netgen.meshing, f"Element{d}D")
        for vertices in (rows + 1).tolist():
            mesh.Add(element(index=region, vertices=vertices))
    return ng.Mesh(mesh)


class Inverse:
    """Of a symmetric form's matrix, by a factorisation or by CG with the named preconditioner."""

    def __init__(self, form, method):
        self.form, self.factors = form, None
        self.preconditioner = None if method == DIRECT else ng.Preconditioner(form, method)

    def updated(self, rtol=RTOL):
        if self.preconditioner is not None:
            return ng.CGSolver(self.form.mat, self.preconditioner.mat, tol=rtol, maxiter=10_000)
        if self.factors is None:
            self.factors = self.form.mat.Inverse(
                self.form.space.FreeDofs(self.form.condense), inverse=DIRECT
            )
        else:
            self.factors.Update()
        return self.factors


def symmetric(integrand):
    return ng.BilinearForm(integrand.Compile() * ng.dx, symmetric=True)


def by_cell(job, material, density, bonus=0):
    """A function that gives each cell's integral of the density, by the stiffness's own rule."""
    bonus += 2 * job.degree - 2 * (job.cell in ("triangle", "tetra"))
    integrand = (density * material.space.TestFunction()).Compile()
    form = ng.LinearForm(integrand * ng.dx(bonus_intorder=bonus))
    return lambda: form.Assemble().vec.FV().NumPy().copy()


def elasticity(job, mesh, modulus, method):
    def stiffness(u, v):
        strains = ng.InnerProduct(ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v)))
        return 2 * SHEAR * strains + LAME * ng.div(u) * ng.div(v)

    V = ng.VectorH1(mesh, order=job.degree, dirichlet="left")
    a, u = symmetric(modulus * stiffness(*V.TnT())), ng.GridFunction(V)
    load = ng.LinearForm(V.TestFunction()[mesh.dim - 1] * ng.ds("right")).Assemble().vec
    inverse, energies = Inverse(a, method), by_cell(job, modulus, stiffness(u, u))

    def step():
        a.Assemble()
        u.vec.data = inverse.updated() * load
        return ng.InnerProduct(load, u.vec), -energies()

    return step


def rubber(job, mesh, modulus, method):
    """Its Newton steps are inexact, and its stress and tangent are written out."""
    V = ng.VectorH1(mesh, order=job.degree, dirichlet="left")
    (w, v), u, z = V.TnT(), ng.GridFunction(V), ng.GridFunction(V)
    F = ng.Grad(u) + ng.Id(3)
    pulled, pressure = ng.Inv(F), LAME * ng.log(ng.Det(F)) - SHEAR
    stress, W, H = SHEAR * F + pressure * pulled.trans, ng.Grad(w) * pulled, ng.Grad(v) * pulled
    tangent = SHEAR * ng.InnerProduct(ng.Grad(w), ng.Grad(v)) + LAME * ng.Trace(W) * ng.Trace(H)
    a = symmetric(modulus * (tangent - pressure * ng.InnerProduct(W.trans, H)))
    force = WEIGHT * v[2] - modulus * ng.InnerProduct(stress, ng.Grad(v))
    residual, sag = ng.LinearForm(force.Compile() * ng.dx), ng.LinearForm(v[2] * ng.dx).Assemble()
    inverse, work = Inverse(a, method), by_cell(job, modulus, ng.InnerProduct(stress, ng.Grad(z)))

    def step():
        u.vec[:], z.vec[:] = 0, 1
        while ng.Norm(z.vec) > 1e-5 * ng.Norm(u.vec):
            a.Assemble()
            z.vec.data = inverse.updated(rtol=1e-3) * residual.Assemble().vec
            u.vec.data += z.vec
        z.vec.data = (inverse.factors or inverse.updated()) * sag.vec
        return ng.InnerProduct(sag.vec, u.vec), -work()

    return step


def stokes(job, mesh, viscosity, method):
    """Cholesky needs a small shift of the pressure's block, and MINRES a block preconditioner."""
    V, Q = ng.VectorH1(mesh, order=job.degree, dirichlet="left|side"), ng.H1(mesh, order=1)
    ((u, p), (v, q)), found = (V * Q).TnT(), ng.GridFunction(V * Q)
    viscous = viscosity * ng.InnerProduct(ng.Grad(u), ng.Grad(v))
    a = symmetric(viscous - p * ng.div(v) - q * ng.div(u) - 1e-10 * p * q)
    load = ng.LinearForm(ng.x * v[mesh.dim - 1] * ng.dx).Assemble().vec
    shear = ng.Grad(found.components[0])
    losses = by_cell(job, viscosity, ng.InnerProduct(shear, shear))
    if method == DIRECT:
        inverse = Inverse(a, DIRECT)

        def solve():
            found.vec.data = inverse.updated() * load
    else:
        solve = _minres(a, load, found, viscosity)

    def step():
        a.Assemble()
        solve()
        return ng.InnerProduct(load, found.vec), -losses()

    return step


class BlockDiagonal(ng.BaseMatrix):
    """A matrix for each of the consecutive parts of a vector."""

    def __init__(self, blocks):
        super().__init__()
        self.blocks = blocks

    def Mult(self, x, y):
        start = 0
        for block in self.blocks:
            part = slice(start, start := start + block.height)
            y[part].data = block * x[part]


def _minres(a, load, found, viscosity):
    """One factorised Laplacian serves every component, and a mass matrix the pressure."""
    V, Q = a.space.components
    (s, t), (p, q) = V.components[0].TnT(), Q.TnT()
    forms = symmetric(viscosity * ng.grad(s) * ng.grad(t)), symmetric(p * q / viscosity)
    inverses = [Inverse(form, DIRECT) for form in forms]

    def solve():
        for form in forms:
            form.Assemble()
        laplace, mass = (inverse.updated() for inverse in inverses)
        M = BlockDiagonal([laplace] * len(V.components) + [mass])
        MinRes(a.mat, load, M, found.vec, maxsteps=1000, tol=RTOL, printrates=False)

    return solve


class Conduction:
    """What the two scalar jobs share."""

    def __init__(self, job, mesh, conductivity, method, capacity):
        V = ng.H1(mesh, order=job.degree, dirichlet="left")
        (w, self.v), self.u, self.z = V.TnT(), ng.GridFunction(V), ng.GridFunction(V)
        flux = conductivity * ng.grad(w) * ng.grad(self.v)
        self.a = symmetric(flux + capacity * w * self.v if capacity else flux)
        self.storage = symmetric(capacity * w * self.v).Assemble().mat if capacity else None
        self.inverse = Inverse(self.a, method)
        self.products = by_cell(job, conductivity, ng.grad(self.u) * ng.grad(self.z))

    def load(self, f):
        return ng.LinearForm(f * self.v * ng.dx).Assemble().vec

    def factorised(self):
        self.a.Assemble()
        return self.inverse.updated()


def heat(job, mesh, conductivity, method):
    body = Conduction(job, mesh, conductivity, method, capacity=1 / TIME_STEP)
    source, rhs, u, z = body.load(1), body.u.vec.CreateVector(), body.u.vec, body.z.vec
    history = ng.MultiVector(u, TIME_STEPS)

    def step():
        inverse, gradient, u[:] = body.factorised(), 0, 0
        for k in range(TIME_STEPS):
            rhs.data = source + body.storage * u
            u.data = inverse * rhs
            history[k] = u
        content, rhs.data = ng.InnerProduct(source, u), source
        for k in reversed(range(TIME_STEPS)):
            u.data, z.data = history[k], inverse * rhs
            gradient -= body.products()
            rhs.data = body.storage * z
        return content, gradient

    return step


def sources(job, mesh, conductivity, method):
    body = Conduction(job, mesh, conductivity, method, capacity=0)
    (level, ramp), u, z = map(body.load, (1, ng.y)), body.u.vec, body.z.vec

    def step():
        inverse, squares, gradient = body.factorised(), 0, 0
        for slope in range(LOADS):
            z.data = level + slope * ramp
            u.data = inverse * z
            z.data = inverse * u
            squares, gradient = squares + ng.InnerProduct(u, u), gradient - 2 * body.products()
        return squares, gradient

    return step


def darcy(job, mesh, resistance, method):
    """Cholesky needs a shift of the pressure's block, which one step of refinement takes out."""
    if method == "hybrid":
        return _hybrid_darcy(job, mesh, resistance)
    space = ng.HDiv(mesh, order=job.degree - 1, RT=True) * ng.L2(mesh, order=job.degree - 1)
    ((u, p), (v, q)), found = space.TnT(), ng.GridFunction(space)
    a = symmetric(resistance * u * v - p * ng.div(v) - q * ng.div(u) - 1e-3 * p * q)
    shift = symmetric(1e-3 * p * q).Assemble().mat
    load, flux = ng.LinearForm(-q * ng.dx).Assemble().vec, found.components[0]
    inverse, losses = Inverse(a, method), by_cell(job, resistance, flux * flux, bonus=2)

    def step():
        a.Assemble()
        solve = inverse.updated()
        found.vec.data = solve * load
        found.vec.data += solve * (load - a.mat * found.vec - shift * found.vec).Evaluate()
        return -ng.InnerProduct(load, found.vec), losses()

    return step


def _hybrid_darcy(job, mesh, resistance):
    """Rewritten by hand with multipliers on the facets, and condensed onto those."""
    order, n = job.degree - 1, ng.specialcf.normal(mesh.dim)
    broken = ng.Discontinuous(ng.HDiv(mesh, order=order, RT=True))
    space = broken * ng.L2(mesh, order=order) * ng.FacetFESpace(mesh, order=order, dirichlet=".*")
    space.SetCouplingType(space.Range(1), ng.COUPLING_TYPE.LOCAL_DOF)
    ((u, p, s), (v, q, t)), found = space.TnT(), ng.GridFunction(space)
    a = ng.BilinearForm(space, symmetric=True, condense=True)
    a += (resistance * u * v - p * ng.div(v) - q * ng.div(u)).Compile() * ng.dx
    a += (s * v * n + t * u * n).Compile() * ng.dx(element_boundary=True)
    load, flux = ng.LinearForm(-q * ng.dx).Assemble().vec, found.components[0]
    inverse, losses = Inverse(a, DIRECT), by_cell(job, resistance, flux * flux, bonus=2)

    def step():
        a.Assemble()
        found.vec.data = inverse.updated() * (load + a.harmonic_extension_trans * load).Evaluate()
        found.vec.data += a.harmonic_extension * found.vec + a.inner_solve * load
        return -ng.InnerProduct(load, found.vec), losses()

    return step


def maxwell(job, mesh, reluctivity, method):
    V = ng.HCurl(mesh, order=job.degree - 1, dirichlet="left")
    (u, v), found = V.TnT(), ng.GridFunction(V)
    a = symmetric(reluctivity * ng.curl(u) * ng.curl(v) + u * v)
    load = ng.LinearForm(ng.x * v[2] * ng.dx(bonus_intorder=2)).Assemble().vec
    inverse = Inverse(a, method)
    energies = by_cell(job, reluctivity, ng.curl(found) * ng.curl(found))

    def step():
        a.Assemble()
        found.vec.data = inverse.updated() * load
        return ng.InnerProduct(load, found.vec), -energies()

    return step


def penalty(job, mesh, conductivity, method):
    V, n = ng.L2(mesh, order=job.degree, dgjumps=True), ng.specialcf.normal(2)
    inner, outer = ng.dx(skeleton=True), ng.ds("left", skeleton=True)

    def work(u, v, k, beyond):
        du, dv = u - u.Other(), v - v.Other()
        fluxes = [n * (k * ng.grad(w) + beyond * ng.grad(w.Other())) / 2 for w in (u, v)]
        across = PENALTY * (k + beyond) / 2 * du * dv - fluxes[0] * dv - fluxes[1] * du
        held = k * (PENALTY * u * v - n * ng.grad(u) * v - n * ng.grad(v) * u)
        within = k * ng.grad(u) * ng.grad(v)
        return within.Compile() * ng.dx + across.Compile() * inner + held.Compile() * outer

    a = ng.BilinearForm(work(*V.TnT(), conductivity, conductivity.Other()), symmetric=True)
    load, u = ng.LinearForm(V.TestFunction() * ng.dx).Assemble().vec, ng.GridFunction(V)
    inverse, q = Inverse(a, method), conductivity.space.TestFunction()
    # Each cell takes its own share of the facets, from its side.
    du, flux = u - u.Other(), n * ng.grad(u)
    shares = ng.LinearForm((q * ng.grad(u) * ng.grad(u)).Compile() * ng.dx)
    own = PENALTY / 2 * du * du - flux * du
    other = PENALTY / 2 * du * du - n * ng.grad(u).Other() * du
    shares += (q * own + q.Other() * other).Compile() * ng.dx(skeleton=True, bonus_intorder=2)
    shares += (q * (PENALTY * u - 2 * flux) * u).Compile() * ng.ds(
        "left", skeleton=True, bonus_intorder=2
    )

    def step():
        a.Assemble()
        u.vec.data = inverse.updated() * load
        return ng.InnerProduct(load, u.vec), -shares.Assemble().vec.FV().NumPy()

    return step


def build(job, points, cells, method):
    ng.SetNumThreads(2)
    mesh = native_mesh(job, points, cells)
    physics = globals()[job.physics]
    with ng.TaskManager():
        material = ng.GridFunction(ng.L2(mesh, order=0))
        step = physics(job, mesh, material, method)

    def run(values):
        material.vec.FV().NumPy()[:] = values
        with ng.TaskManager():
            return step()

    return run
