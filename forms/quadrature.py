"""The rules of a species whose diffusion depends on itself, and so may vanish in part of a cell."""

from __future__ import annotations

import basix
import numpy as np
from ufl import Measure


def with_vertices(dx: Measure) -> Measure:
    """A rule of the same degree that has the vertices among its points, if one is known.

    The faces' terms see the largest A of a cell. Unless the cell's own term sees it too, the scheme
    is not coercive at a front. On a simplex the rule is Simpson's, with the centre.
    """
    cell, degree = (
        dx.ufl_domain().ufl_coordinate_element().cell_type,
        dx.metadata()["quadrature_degree"],
    )
    vertices = basix.geometry(cell)
    d = vertices.shape[1]
    if len(vertices) == 2**d:
        points, weights = basix.make_quadrature(cell, degree, rule=basix.QuadratureType.gll)
    elif degree <= 2:
        points = np.vstack([vertices, vertices.mean(axis=0)])
        weights = (
            basix.cell.volume(cell) * np.append(np.ones(d + 1), (d + 1) ** 2) / (d + 1) / (d + 2)
        )
    else:
        return dx
    return _custom(dx, points, weights)


def lumping(dx: Measure) -> Measure:
    """The vertices alone, which make the mass matrix of degree one diagonal.

    Otherwise a node's neighbour loses mass when it gains some, and a soil that is dry has none.
    """
    cell = dx.ufl_domain().ufl_coordinate_element().cell_type
    vertices = basix.geometry(cell)
    return _custom(dx, vertices, np.full(len(vertices), basix.cell.volume(cell) / len(vertices)))


def _custom(dx: Measure, points: np.ndarray, weights: np.ndarray) -> Measure:
    rule = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
    return dx.reconstruct(metadata=rule)
