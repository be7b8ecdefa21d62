"""A direct solve, as the reference that iterative solutions are compared with."""

from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc


def direct_solve(a, L, bcs=()):
    """The Function that solves a(u, v) = L(v) under the conditions, by MUMPS on any ranks."""
    bcs = list(bcs)
    u = fem.Function(a.arguments()[1].ufl_function_space())
    a, L = fem.form(a), fem.form(L)
    matrix = petsc.assemble_matrix(a, bcs=bcs)
    matrix.assemble()
    rhs = petsc.assemble_vector(L)
    petsc.apply_lifting(rhs, [a], bcs=[bcs])
    rhs.ghostUpdate(addv=PETSc.InsertMode.ADD, mode=PETSc.ScatterMode.REVERSE)
    petsc.set_bc(rhs, bcs)

    solver = PETSc.KSP().create(matrix.comm)
    try:
        solver.setOperators(matrix)
        solver.setType("preonly")
        solver.getPC().setType("lu")
        solver.getPC().setFactorSolverType("mumps")
        solver.getPC().setFactorSetUpSolverType()
        factor = solver.getPC().getFactorMatrix()
        factor.setMumpsIcntl(14, 200)  # room for the pivoting that strong convection needs
        factor.destroy()
        solver.solve(rhs, u.x.petsc_vec)
        assert solver.getConvergedReason() > 0, "MUMPS failed"
    finally:
        for owned in (solver, matrix, rhs):
            owned.destroy()
    u.x.scatter_forward()
    return u
