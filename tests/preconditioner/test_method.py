"""The pieces of the method against their definitions, written densely."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import cdmsgfem as cd


def dense(form, bcs=()):
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form), bcs=list(bcs))
    matrix.assemble()
    result = matrix[:, :]
    matrix.destroy()
    return result


def coupled(V):
    """Which DG unknowns lie in cells that are equal or share a face."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    pattern = fem.assemble_matrix(fem.form(u * v * ufl.dx + ufl.jump(u) * ufl.jump(v) * ufl.dS))
    pattern.data[:] = 1
    return pattern.to_dense() != 0


def neumann_matrix(discrete, inside):
    """The energy on the parent mesh, integrated only within the marked DG unknowns' cells."""
    domain = discrete.V.mesh
    flag = fem.Function(fem.functionspace(domain, ("DG", 0)))
    flag.x.array[flag.function_space.dofmap.list[:, 0]] = inside[discrete.V.dofmap.list[:, 0]]
    terms = [
        term.reconstruct(
            term.integrand()
            * (flag("+") * flag("-") if term.integral_type() == "interior_facet" else flag)
        )
        for term in discrete.energy.integrals()
    ]
    return dense(ufl.Form(terms))[np.ix_(inside, inside)]


def exact_eigenpairs(discrete, view):
    """μ = λ / (1 + λ) and the eigenvectors, on an explicit basis of the harmonic space."""
    inside = view.zones.x.array > 0
    interior = inside & ~coupled(discrete.V)[:, ~inside].any(axis=1)
    harmonic = scipy.linalg.null_space(dense(discrete.a)[np.ix_(interior, inside)], rcond=1e-14)
    E, chi = neumann_matrix(discrete, inside), view.chi.x.array[inside]
    P = chi[:, None] * E * chi
    mu, vectors = scipy.linalg.eigh(harmonic.T @ P @ harmonic, harmonic.T @ (E + P) @ harmonic)
    return mu[::-1], harmonic @ vectors[:, ::-1], inside


@pytest.mark.parametrize("where, infinite", [((0.5, 0.5), 1), ((0.1, 0.1), 0)])
@pytest.mark.parametrize("eigensolver, tolerance", [("mixed", 1e-7), ("davidson", 0.05)])
def test_eigenpairs_agree_with_a_dense_computation(where, infinite, eigensolver, tolerance):
    pde = cd.gallery.checkerboard(24, 1e-3)
    discrete = cd.discretize(pde)
    options = cd.Options.paper(subdomains=9, partition="boxes", eigensolver=eigensolver)
    problem = cd.LinearProblem(discrete.a, discrete.L, energy=discrete.energy, options=options)
    inspection = cd.inspect(problem)
    view = inspection.subdomain(where, eigenvectors=6)
    mu, vectors, inside = exact_eigenpairs(discrete, view)

    assert np.isinf(view.eigenvalues).sum() == infinite == np.sum(mu > 1 - 1e-10)
    exact = mu[infinite:6] / (1 - mu[infinite:6])
    np.testing.assert_allclose(view.eigenvalues[infinite:], exact, rtol=tolerance)
    found = np.column_stack([phi.x.array[inside] for phi in view.eigenfunctions[:3]])
    assert scipy.linalg.subspace_angles(found, vectors[:, :3]).max() < 10 * tolerance
    assert len(inspection.subdomain(where).eigenvalues) == np.sum(mu > 2 / 3)


@pytest.mark.parametrize("small_bytes", [0, 50_000])  # large at once, and after its first block
def test_a_large_ritz_space_gives_the_eigenvalues_of_a_small_one(monkeypatch, small_bytes):
    def eigenvalues():
        options = cd.Options.paper(subdomains=9, partition="boxes", eigensolver="davidson")
        inspection = cd.inspect(cd.gallery.checkerboard(12, 1e-3), options=options)
        return inspection.subdomain((0.5, 0.5), eigenvectors=4).eigenvalues

    expected = eigenvalues()
    monkeypatch.setattr(
        "cdmsgfem.preconditioner.coarse.eigenproblem.SMALL_SPACE_BYTES", small_bytes
    )
    np.testing.assert_allclose(eigenvalues(), expected, rtol=1e-7)


@pytest.mark.parametrize("coarse_space", ["spectral", "pou", "none"])
def test_the_preconditioner_agrees_with_its_formula(coarse_space):
    discrete = cd.discretize(cd.gallery.checkerboard(16, 1e-3))
    count = {"eigenvectors": 3} if coarse_space == "spectral" else {}
    options = cd.Options.paper(subdomains=6, oversampling=1, coarse_space=coarse_space, **count)
    problem = cd.LinearProblem(discrete.a, discrete.L, energy=discrete.energy, options=options)
    problem.solve()
    B, links = dense(discrete.a), coupled(discrete.V)
    inspection = cd.inspect(problem)

    M, columns = np.zeros_like(B), []
    for j in range(6):
        view = inspection.subdomain(j, eigenvectors=3)
        chi, inside = view.chi.x.array, view.zones.x.array > 0
        interior = inside & ~links[:, ~inside].any(axis=1)
        block = np.ix_(interior, interior)
        M[block] += chi[interior, None] * np.linalg.inv(B[block])
        polynomials = [1.0, *discrete.V.tabulate_dof_coordinates().T[:2]]
        local = [phi.x.array for phi in view.eigenfunctions] if count else polynomials
        columns += [chi * phi for phi in local]
    if coarse_space != "none":
        Z = np.column_stack(columns)
        M += Z @ np.linalg.solve(Z.T @ B @ Z, Z.T @ (np.eye(len(B)) - B @ M))

    r, x = problem.A.createVecs()
    r.array[:] = np.random.default_rng(0).standard_normal(len(B))
    pc = problem.solver.getPC()
    for apply, matrix in [(pc.apply, M), (pc.applyTranspose, M.T)]:
        apply(r, x)
        expected = matrix @ r.array
        np.testing.assert_allclose(x.array, expected, atol=1e-9 * np.abs(expected).max())


@pytest.mark.mpi
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
@pytest.mark.parametrize("partition", ["graph", "boxes"])
def test_the_partition_of_unity_sums_to_one(cell, partition):
    pde = cd.ConvectionDiffusion(cd.meshes.rectangle(14, cell=cell), diffusion=1.0, dirichlet=0.0)
    inspection = cd.inspect(pde, options=cd.Options(subdomains=4, partition=partition))
    views = [inspection.subdomain(j, eigenvectors=1) for j in range(inspection.subdomains)]
    assert len(views) == 4
    np.testing.assert_allclose(sum(view.chi.x.array for view in views), 1.0)
    for view in views:
        own = inspection.partition.x.array == view.index
        assert np.array_equal(view.zones.x.array == 3, own)
        assert np.all(view.chi.x.array[own] > 0)


@pytest.mark.mpi
@pytest.mark.parametrize("energy, ramp", [("form", 4), ("matrix", 3)])
def test_a_continuous_partition_of_unity_falls_linearly_across_the_overlap(energy, ramp):
    domain = cd.meshes.rectangle(15, 3, corners=((0, 0), (15, 3)))
    pde = cd.ConvectionDiffusion(domain, diffusion=1.0, dirichlet=0.0)
    options = cd.Options.paper(subdomains=2, partition="boxes", energy=energy)
    chi = cd.inspect(pde, scheme="cg", options=options).subdomain((1, 1), eigenvectors=1).chi
    x = chi.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(chi.x.array, np.clip(0.5 - (x - 7.5) / ramp, 0, 1), atol=1e-12)


def test_layers_on_simplices_are_the_cells_that_share_a_vertex():
    pde = cd.ConvectionDiffusion(cd.meshes.rectangle(12, cell="triangle"), diffusion=1, dirichlet=0)
    options = cd.Options(subdomains=4, overlap=1, oversampling=1)
    zones = cd.inspect(pde, options=options).subdomain(0).zones
    of_cell, topology = zones.x.array[zones.function_space.dofmap.list[:, 0]], pde.mesh.topology
    topology.create_connectivity(0, 2)
    cells = np.flatnonzero(of_cell == 3).astype(np.int32)
    for _ in range(2):
        vertices = mesh.compute_incident_entities(topology, cells, 2, 0)
        cells = mesh.compute_incident_entities(topology, vertices, 0, 2)
    assert np.array_equal(np.flatnonzero(of_cell), cells)


def test_no_options_are_left_in_the_database():
    before = PETSc.Options().getAll()
    cd.solve(cd.gallery.checkerboard(16, 1e-3), options=cd.Options.paper(subdomains=4))
    assert PETSc.Options().getAll() == before
