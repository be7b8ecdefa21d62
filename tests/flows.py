"""Rough meshes and conductivities, and integrals of velocities by DOLFINx's own assembly."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags

from cdmsgfem import meshes


def distorted(cell, seed, n=None):
    """The unit square or cube, graded and sheared inside, so that no quadrilateral is affine."""
    flat = cell in ("triangle", "quadrilateral")
    domain = meshes.rectangle(n or 7, cell=cell) if flat else meshes.box(n or 3, cell=cell)
    x, (power, shear) = domain.mesh.geometry.x, np.random.default_rng(seed).random(2)
    x[:, 1] **= 1 + power
    x[:, 0] += 0.2 * shear * np.sin(np.pi * x[:, 0]) * np.cos(4 * x[:, 1])
    return domain


def log_normal(domain, seed, deviation=2.0):
    """A conductivity that is independent from cell to cell."""
    K = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    cells = K.function_space.dofmap.index_map
    values = np.random.default_rng(seed).lognormal(0, deviation, cells.size_global)
    K.x.array[: cells.size_local] = values[slice(*cells.local_range)]
    K.x.scatter_forward()
    return K


def total(form):
    form = fem.form(form)
    return form.mesh.comm.allreduce(fem.assemble_scalar(form))


def error(found, exact):
    """In the norm of L²."""
    return np.sqrt(total(ufl.inner(found - exact, found - exact) * ufl.dx(degree=6)))


def outflow_of(q, domain, wall, gross=False):
    """∫ q·n over a named boundary, or ∫ |q·n|."""
    tags = domain.facet_tags
    marks = meshtags(domain.mesh, tags.dim, tags.find(domain.boundaries[wall]), 1)
    ds = ufl.ds(1, domain=domain.mesh, subdomain_data=marks, degree=4)
    normal = ufl.dot(q, ufl.FacetNormal(domain.mesh))
    return total((abs(normal) if gross else normal) * ds)
