"""Layered meshes, against the volumes of their surfaces and the checks of any other mesh."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from flows import distorted, total

import cdmsgfem as cd
from cdmsgfem.meshes import box, interval, layered, rectangle
from cdmsgfem.meshes.checks import require_valid

P = cd.ConvectionDiffusion


def measures(domain, kind):
    return {each["name"]: each["measure"] for each in domain.summary()[kind]}


def drawn_site(seed):
    """Wavy surfaces that cross, over a distorted plan in map coordinates."""
    rng, origin = np.random.default_rng(seed), np.array([4.5e5, 5.6e6, 0]) * (seed % 2)
    plan = distorted(("triangle", "quadrilateral")[seed // 2 % 2], seed, n=5)
    plan = interval(9) if seed % 5 == 4 else plan
    d = plan.mesh.topology.dim
    plan.mesh.geometry.x[:, :d] = 100 * plan.mesh.geometry.x[:, :d] + origin[:d]

    def surface(level, k, phase):
        return lambda x: level + 4 * np.sin(k[:d] @ (x[:d] - origin[:d, None]) + phase)

    levels = 30 - np.cumsum(rng.uniform(1, 9, rng.integers(2, 5)))
    surfaces = [40.0] + [surface(z, rng.normal(0, 0.05, 2), rng.uniform(0, 6)) for z in levels]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return plan, surfaces, layered(plan, surfaces, cells=rng.integers(1, 3, len(levels)))


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(6))
def test_random_layers_fill_their_surfaces_and_carry_a_flow(seed):
    plan, surfaces, site = drawn_site(seed)
    mesh, comm, V = site.mesh, site.mesh.comm, fem.functionspace(plan.mesh, ("P", 1))
    x, thickness = V.tabulate_dof_coordinates().T, fem.Function(V)
    z = np.minimum.accumulate([40 + 0 * x[0]] + [each(x) for each in surfaces[1:]])
    for k, volume in enumerate(measures(site, "regions").values()):
        thickness.x.array[:] = z[k] - z[k + 1]
        # Two triangles miss the twist of a quadrilateral.
        slack = 0.05 if plan.mesh.topology.cell_name() == "quadrilateral" else 1e-7
        assert volume == pytest.approx(total(thickness * ufl.dx), rel=slack, abs=1e4 * slack / 50)

    groups = np.concatenate([site.facets(name) for name in site.boundaries])
    owned = mesh.topology.index_map(mesh.topology.dim - 1).size_local
    outer = exterior_facet_indices(mesh.topology)
    assert all(comm.allgather(np.array_equal(np.sort(groups[groups < owned]), outer)))
    mesh.geometry.x[:, 0] += 1  # so that the checks run
    require_valid(mesh)

    K = {name: 10.0 ** (-3 * (k % 2)) for k, name in enumerate(site.regions)}
    K = {name: value for name, value in K.items() if measures(site, "regions")[name]}
    head = cd.solve(P(site, diffusion=K, dirichlet={"left": 1.0, "right": 0.0}))
    assert head.range[0] > -0.1 and head.range[1] < 1.1 and head.budget().imbalance < 1e-6
    tracer = P(site, diffusion=1e-9, velocity=head.flux(), dirichlet={"left": 1.0})
    assert cd.solve(tracer).range == pytest.approx((1, 1), abs=1e-4)


@pytest.mark.mpi
def test_level_layers_over_a_grid_are_a_box():
    site = layered(rectangle(3, 1), [3, 1, 0], names=["sand", "clay"], cells=[4, 2])
    same = box(3, 1, 6, corners=((0, 0, 0), (1, 1, 3)))
    assert site.boundaries == same.boundaries and site.mesh.topology.cell_name() == "hexahedron"
    assert measures(site, "boundaries") == pytest.approx(measures(same, "boundaries"))
    assert measures(site, "regions") == pytest.approx({"sand": 2, "clay": 1})
    pde = P(site, diffusion={"sand": 2.0, "clay": 0.1}, dirichlet={"top": 1.0, "bottom": 0.0})
    assert cd.solve(pde).outflow("bottom") == pytest.approx(1 / 11, rel=1e-5)


@pytest.mark.mpi
def test_a_basin_ends_where_its_floor_comes_up():
    plan = rectangle(8, 2, cell="triangle")
    floor = cd.Raster(np.outer([-1, 1], [1, 1]), ([0, 1], [0, 1]))
    ground = fem.Function(fem.functionspace(plan.mesh, ("P", 1)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        basin = layered(plan, [ground, floor], cells=2)
    if plan.mesh.comm.rank == 0:
        assert "surfaces[1] rises above the one over it, by up to 1" in str(caught[0].message)
    areas = {"left": 1, "right": 0, "front": 0.25, "back": 0.25, "top": 0.5, "bottom": 1.25**0.5}
    assert measures(basin, "boundaries") == pytest.approx(areas)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"plan": box(1)}, "plan has 3D cells"),
        ({"surfaces": [1.0]}, "two or more"),
        ({"surfaces": [0.0, 1.0]}, "from the top down"),
        ({"surfaces": [1.0, "clay"]}, r"surfaces\[1\] must be a number"),
        ({"surfaces": [1.0, lambda x, y: x]}, r"surfaces\[1\] failed"),
        ({"surfaces": [lambda x: np.sqrt(x[0] - 1), 0]}, r"surfaces\[0\] is NaN.* at \(0"),
        ({"surfaces": [cd.Raster([1, 2], [[0, 0.1]]), 0]}, r"surfaces\[0\].*does not cover"),
        ({"names": ["sand", "clay"]}, "2 surfaces bound 1"),
        ({"cells": 1.5}, "whole number"),
    ],
)
def test_bad_layers_are_refused(arguments, message):
    with pytest.raises(cd.InputError, match=message):
        layered(**({"plan": rectangle(2), "surfaces": [1.0, 0.0]} | arguments))
