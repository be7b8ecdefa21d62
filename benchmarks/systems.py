"""Everyday systems drawn from a seed, so that no solver can be fitted to a list of them.

The seed fixes the space, and draws the mesh, its aspect ratio, the size, the layout and contrast of
the diffusion, the velocity and its Péclet number, the time step, and the number of species.
"""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from drawn import DIMENSIONS, LAYOUTS, layout_of
from ufl import dot, grad

import cdmsgfem as cd

# The cell, the scheme, its degree, and the unknowns in one square or cube of the grid.
SPACES = [
    ("triangle", "dg", 1, 6),
    ("tetrahedron", "dg", 1, 24),
    ("triangle", "supg", 1, 1),
    ("tetrahedron", "supg", 1, 1),
    ("quadrilateral", "dg", 1, 4),
    ("hexahedron", "dg", 1, 8),
    ("triangle", "supg", 2, 4),
    ("tetrahedron", "supg", 2, 8),
    ("quadrilateral", "ccfv", 0, 1),
    ("hexahedron", "ccfv", 0, 1),
    ("triangle", "species", 1, 1),
    ("tetrahedron", "species", 1, 1),
    ("quadrilateral", "dg", 2, 9),
    ("hexahedron", "supg", 1, 1),
    ("tetrahedron", "dg", 2, 60),
]
VELOCITIES = ("calm", "uniform", "vortex", "chaotic")
# Gmsh's cells of size h, over those of a grid of width h.
GMSH_DENSITY = {2: 1.15, 3: 0.76}
SCRIPTS = {
    2: "Rectangle(1) = {0, 0, 0, 1, 1}; Physical Surface(1) = {1};",
    3: "Box(1) = {0, 0, 0, 1, 1, 1}; Physical Volume(1) = {1}; Mesh.Algorithm3D = 10;",
}


class System(NamedTuple):
    """What a seed has drawn. ``courant`` is the step over that in which a cell is crossed."""

    seed: int
    space: tuple[str, str, int, int]
    unknowns: float
    species: int
    by_gmsh: bool
    aspect: float
    layout: str
    contrast: float
    velocity: str
    peclet: float
    courant: float

    @classmethod
    def drawn(cls, seed: int) -> System:
        random = np.random.default_rng([seed, 20])
        cell, scheme, *_ = space = SPACES[seed % len(SPACES)]
        velocity = str(random.choice(VELOCITIES))
        return cls(
            seed,
            space,
            unknowns=random.uniform(230_000, 500_000),
            species=int(random.integers(2, 5)) if scheme == "species" else 1,
            by_gmsh=cell in ("triangle", "tetrahedron") and random.random() < 0.5,
            aspect=10 ** random.uniform(0, 2) if random.random() < 0.4 else 1.0,
            layout=str(random.choice(LAYOUTS)),
            contrast=10 ** random.uniform(0, 6) if random.random() < 0.7 else 1.0,
            velocity=velocity,
            peclet=10 ** random.uniform(0, 6) * (velocity != "calm"),
            courant=10 ** random.uniform(0, 3) if random.random() < 0.3 else math.inf,
        )

    @property
    def dimension(self) -> int:
        return DIMENSIONS[self.space[0]]

    def __str__(self) -> str:
        cell, scheme, degree, _ = self.space
        parts = [f"{self.species} species" if self.species > 1 else f"{scheme}{degree}"]
        parts += [f"{'Gmsh ' * self.by_gmsh}{cell}"]
        parts += [f"aspect {self.aspect:.0f}"] * (self.aspect > 1)
        parts += [f"{self.layout} {self.contrast:.0e}"] * (self.contrast > 1)
        parts += [f"{self.velocity} Pe {self.peclet:.0e}" if self.peclet else "calm"]
        return ", ".join(parts + [f"Courant {self.courant:.0f}"] * (self.courant < math.inf))

    def forms(self, scale: float = 1.0) -> tuple:
        """a, L and the strong conditions, with so many times the unknowns. Collective."""
        random, d = np.random.default_rng([self.seed, 21]), self.dimension
        cell, scheme, degree, density = self.space
        cells = max((scale * self.unknowns / density / self.species) ** (1 / d), 2)
        domain = _meshed(d, cells) if self.by_gmsh else _grid(cell, round(cells))
        # Cells and data are flattened along the last axis, as in an aquifer.
        extent = np.append(np.ones(d - 1), 1 / self.aspect)[:, None]
        domain.mesh.geometry.x[:, :d] *= extent.T
        shape, velocity = layout_of(self.layout, d, random), _velocity(self.velocity, d, random)
        rate = max(self.peclet * cells, cells**2) / self.courant
        centre = random.random((d, 1))
        data = (
            lambda x: self.contrast ** shape((x[:d] / extent).clip(0, 0.9999)),
            lambda x: self.peclet * extent * velocity(x[:d] / extent),
            lambda x: (
                (1 + self.peclet + rate) * np.exp(-10 * ((x[:d] / extent - centre) ** 2).sum(0))
            ),
        )
        if scheme == "species":
            return _species(domain, self.species, rate, 1 + self.peclet, random, *data)
        pde = cd.ConvectionDiffusion(
            domain,
            **dict(zip(("diffusion", "velocity", "source"), data, strict=True)),
            reaction=fem.Constant(domain.mesh, rate),
            dirichlet={_on_the_ends: 0.0} if self.velocity in ("calm", "vortex") else 0.0,
            advective=True,
        )
        discrete = cd.discretize(pde, scheme, degree)
        return discrete.a, discrete.L, discrete.bcs


def _on_the_ends(x: np.ndarray) -> np.ndarray:
    return np.abs(x[0] - 0.5) > 0.5 - 1e-9


def _grid(cell: str, n: int) -> cd.Domain:
    return (cd.meshes.rectangle if DIMENSIONS[cell] == 2 else cd.meshes.box)(n, cell=cell)


def _meshed(d: int, cells: float) -> cd.Domain:
    h = GMSH_DENSITY[d] ** (1 / d) / cells
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder) / "unit.geo"
        sizes = f"Mesh.MeshSizeMin = {h}; Mesh.MeshSizeMax = {h};"
        script.write_text(f'SetFactory("OpenCASCADE");\n{SCRIPTS[d]}\n{sizes}\n')
        return cd.read_mesh(script)


def _velocity(kind: str, d: int, random: np.random.Generator) -> Callable:
    """A field without divergence on the unit cube, whose size is about 1."""
    direction, waves = random.standard_normal((d, 1)), random.integers(1, 4)

    def velocity(x: np.ndarray) -> np.ndarray:
        b = np.zeros(x.shape)
        if kind == "uniform":
            b += direction / np.linalg.norm(direction)
        elif kind == "vortex":
            p, q = waves * np.pi * x[:2]
            b[:2] = np.sin(p) * np.cos(q), -np.cos(p) * np.sin(q)
        elif kind == "chaotic":
            angles = (3 + waves) * x + direction
            b += np.sin(np.roll(angles, 1, axis=0)) + np.cos(np.roll(angles, -1, axis=0))
        return b

    return velocity


def _species(
    domain: cd.Domain,
    count: int,
    rate: float,
    speed: float,
    random: np.random.Generator,
    *data: Callable,
) -> tuple:
    """A chain of species with streamline diffusion, each of which turns into the next."""
    mesh, d = domain.mesh, domain.mesh.geometry.dim
    A, b, f = (fem.Function(fem.functionspace(mesh, ("DG", 0, s))) for s in ((), (d,), ()))
    for function, values in zip((A, b, f), data, strict=True):
        function.interpolate(values)
    forward = speed * 10 ** random.uniform(-1, 3, count - 1)
    backward = forward * random.choice([0, 1], count - 1) * 10 ** random.uniform(-1, 1, count - 1)
    exchange = np.diag(np.append(forward, 0) + np.append(0, backward) + rate)
    exchange -= np.diag(forward, -1) + np.diag(backward, 1)

    W = fem.functionspace(mesh, ("Lagrange", 1, (count,)))
    u, v, dx = ufl.TrialFunction(W), ufl.TestFunction(W), ufl.dx(mesh, degree=2)
    crossing = ufl.JacobianInverse(mesh) * b
    tau = 0.5 / ufl.sqrt(dot(crossing, crossing) + 1e-30)
    a = A * ufl.inner(grad(u), grad(v)) + dot(grad(u) * b, v + tau * grad(v) * b)
    a += dot(fem.Constant(mesh, exchange) * u, v)
    mesh.topology.create_connectivity(d - 1, d)
    walls = fem.locate_dofs_topological(W, d - 1, exterior_facet_indices(mesh.topology))
    return a * dx, f * v[0] * dx, [fem.dirichletbc(np.zeros(count), walls, W)]
