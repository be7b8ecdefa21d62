"""Warnings about problems that can be solved, but are unlikely to be what was meant.

Each function returns whether it warned.
"""

from __future__ import annotations

import basix
import numpy as np
import ufl
from ufl.core.expr import Expr

from cdmsgfem.data.boundary import Boundary
from cdmsgfem.data.coefficient import Coefficient
from cdmsgfem.data.formula import Formula
from cdmsgfem.data.sampling import Sampler
from cdmsgfem.forms.geometry import metric
from cdmsgfem.runtime.parallel import together, warn

GRAZING = 1e-2  # b·n / |b| that a velocity along a wall may have from discretisation alone
CALM = 1e-3  # the same for b·n against the strongest velocity, where b vanishes on the wall
HIGH_PECLET = 2.0  # of |b|h / (pA), above which Galerkin solutions oscillate
SKEW = 1e-2  # the sine of the angle between An and the line from cell centre to face centre


def warn_of_inflow(
    velocity: Coefficient | Expr, speed: float, boundary: Boundary, t: float
) -> bool:
    """Warn where the velocity points in through faces that have no data. Collective."""
    sampler, facets = boundary.sampler, boundary.without_data
    if speed == 0 or not sampler.largest([len(facets)]):
        return False
    (x, cells), b = boundary.centres(facets), np.zeros((len(facets), sampler.dim))
    is_whole = isinstance(velocity, Expr)
    for place, value in enumerate([velocity] if is_whole else velocity.values):
        here = slice(None) if is_whole else velocity.owner[cells] == place
        value = sampler.on_faces(value, facets[here]) if isinstance(value, Expr) else value
        with together(sampler.comm):
            if isinstance(value, Formula):  # just inside, since it may jump at the wall
                value = value((x + 1e-6 * (sampler.centres[:, cells] - x))[:, here], t).T
        b[here] = value
    inflow = -(b * sampler.on_faces(ufl.FacetNormal(sampler.mesh), facets)).sum(axis=1)
    cells = cells[inflow > np.maximum(GRAZING * np.linalg.norm(b, axis=1), CALM * speed)]
    places = sampler.comm.allgather(sampler.near(cells[0]) if len(cells) else "")
    if any(places):
        warn(
            sampler.comm,
            f"velocity: there is inflow {max(places)} through a boundary that has no Dirichlet "
            "data, so the total flux there is zero and the velocity carries nothing in. Give "
            "dirichlet data there, or flux=0 if that is meant.",
        )
    return any(places)


def warn_of_oscillations(A: Expr, b: Expr, degree: int, sampler: Sampler) -> bool:
    """Warn where |b|h / (pA), with h and A taken along the velocity, is high. Collective."""
    speed_squared = ufl.dot(b, b)
    speed_over_h = ufl.sqrt(ufl.dot(b, metric(sampler.mesh.ufl_domain()) * b))
    peclet = speed_squared / speed_over_h * speed_squared / abs(ufl.dot(b, A * b))
    runs = sampler.in_cells(ufl.conditional(speed_squared > 0, peclet, 0.0))
    highest = sampler.largest([values.max() for _, values in runs]) / degree
    if too_high := highest > HIGH_PECLET * (1 + 1e-9):
        warn(
            sampler.comm,
            f'scheme="cg" is not stabilised, and the grid Péclet number reaches {highest:.3g}, '
            'so the solution may oscillate. Use scheme="supg" or "dg", or a finer mesh.',
        )
    return too_high


def warn_of_skewness(A: Expr, sampler: Sampler) -> bool:
    """Warn where An does not point along the line from a cell's centre to the face's. Collective.

    Two-point fluxes then converge to the solution of another equation.
    """
    cell, d = sampler.mesh.basix_cell(), sampler.dim
    vertices = basix.geometry(cell)
    centres = np.array([vertices[face].mean(axis=0) for face in basix.topology(cell)[d - 1]])
    J, K = ufl.Jacobian(sampler.mesh), ufl.JacobianInverse(sampler.mesh)
    sines_squared = []
    normals = basix.cell.facet_outward_normals(cell)
    for centre, normal in zip(centres - vertices.mean(axis=0), normals, strict=True):
        line, flux = J * ufl.as_vector(centre.tolist()), A * (K.T * ufl.as_vector(normal.tolist()))
        lengths = ufl.dot(line, line) * ufl.dot(flux, flux)
        sines_squared.append(
            ufl.conditional(lengths > 0, 1 - ufl.dot(line, flux) ** 2 / lengths, 0)
        )
    runs = sampler.in_cells(ufl.as_vector(sines_squared))
    sine = np.sqrt(min(sampler.largest([values.max() for _, values in runs]), 1.0))
    if sine > SKEW:
        warn(
            sampler.comm,
            'The two-point fluxes of scheme="ccfv" are inconsistent here: on a skewed mesh or with '
            f"a full tensor they miss the true flux, by up to {np.degrees(np.arcsin(sine)):.0f}°, "
            'and refining does not help. Use scheme="dg" of degree 1 or more.',
        )
    return bool(sine > SKEW)
