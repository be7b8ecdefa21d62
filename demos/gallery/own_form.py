"""Eriksson and Johnson's boundary layer, from a UFL form of your own."""

import numpy as np
import ufl
from dolfinx import fem, mesh

import cdmsgfem as cd

A, square = 0.05, cd.meshes.rectangle(48).mesh
V = fem.functionspace(square, ("Lagrange", 2))
u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
g.interpolate(lambda x: np.sin(np.pi * x[1]) * (x[0] < 1e-9))
square.topology.create_connectivity(1, 2)
walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology))

a = (A * ufl.dot(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v) * ufl.dx
L = fem.Constant(square, 0.0) * v * ufl.dx
problem = cd.LinearProblem(a, L, bcs=[fem.dirichletbc(g, walls)])
solution = cd.Solution(problem.solve(), problem.report)
solution.plot("own_form.png")

found = solution.at([(0.9, 0.5)])[0]
known = cd.gallery.eriksson_johnson_solution(A)(np.array([[0.9], [0.5]]))[0]
print(found, known)
