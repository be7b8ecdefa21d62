"""The problems of the comparison. Each takes a scale, which multiplies its number of unknowns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
import user_problems
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from scipy.ndimage import gaussian_filter
from systems import SPACES, System
from ufl import cos, pi, sin

import cdmsgfem as cd


def checkerboard(scale: float, a_min: float = 1e-5) -> cd.ConvectionDiffusion:
    return cd.gallery.checkerboard(round(1000 * scale**0.5), a_min)


def rotating(scale: float) -> cd.ConvectionDiffusion:
    return cd.gallery.rotating(round(512 * scale**0.5), 1e-6, 8)


def pipes(scale: float, a_min: float = 1e-6) -> cd.ConvectionDiffusion:
    return cd.gallery.pipes(0.1115 / scale ** (1 / 3), a_min)


def time_step(scale: float) -> cd.ConvectionDiffusion:
    """An implicit Euler step at Courant number 1 in the checkerboard's velocity, with A = 10⁻⁴."""
    n = round(500 * scale**0.5)
    domain = cd.meshes.rectangle(n)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    return cd.ConvectionDiffusion(
        domain,
        diffusion=1e-4,
        velocity=(2 / 3, 1.0),
        reaction=float(n),
        source=n * ufl.exp(-((x - 0.3) ** 2 + (y - 0.3) ** 2) / 0.01),
        dirichlet={"left": 0.0, "bottom": 0.0},
    )


def cube(
    cells: int, scale: float, diffusion: Any, velocity: Callable, cell: str = "tetrahedron"
) -> cd.ConvectionDiffusion:
    """The unit cube, with f = 1 and u = 0 on its walls."""
    domain = cd.meshes.box(max(round(cells * scale ** (1 / 3)), 2), cell=cell)
    b = velocity(*ufl.SpatialCoordinate(domain.mesh))
    return cd.ConvectionDiffusion(
        domain, diffusion=diffusion, velocity=b, source=1.0, dirichlet=0.0
    )


def square(cells: int, scale: float, diffusion: Any, velocity: Callable, height: float = 1.0):
    """A rectangle of unit width, with f = 1 and u = 0 on the left and on the right."""
    domain = cd.meshes.rectangle(max(round(cells * scale**0.5), 2), corners=((0, 0), (1, height)))
    x, y = ufl.SpatialCoordinate(domain.mesh)
    bx, by, _ = velocity(x, y / height, 0)
    walls = {"left": 0.0, "right": 0.0}
    return cd.ConvectionDiffusion(
        domain, diffusion=diffusion, velocity=(bx, height * by), source=1.0, dirichlet=walls
    )


def swirl(x: Any, y: Any, z: Any) -> tuple:
    """Closed streamlines round the z-axis."""
    return sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y), 0.0


def abc(x: Any, y: Any, z: Any) -> tuple:
    """The Arnold-Beltrami-Childress flow, whose streamlines are chaotic."""
    return sin(6 * z) + cos(6 * y), sin(6 * x) + cos(6 * z), sin(6 * y) + cos(6 * x)


def drift(speed: float) -> Callable:
    return lambda x, y, z: (speed, 0.0, 0.0)


def channels(p: np.ndarray) -> np.ndarray:
    """1 in channels that run along x and end short of the walls, and 10⁻⁶ elsewhere."""
    across = (np.floor(16 * p[1]) % 2 == 1) & (np.floor(16 * p[2]) % 2 == 1)
    return np.where(across & np.all(np.abs(p - 0.5) < 7 / 16, axis=0), 1.0, 1e-6)


def blocks(p: np.ndarray) -> np.ndarray:
    """1 and 10⁻⁶ on a checkerboard of 4³ blocks."""
    return np.where(np.floor(4 * p).sum(axis=0) % 2 == 0, 1.0, 1e-6)


def inclusions(background: float) -> Callable:
    """1 on a random fifth of 16³ tiles."""
    tiles = np.random.default_rng(0).random((16,) * 3) < 0.2
    return lambda p: np.where(tiles[tuple((16 * p).astype(int))], 1.0, background)


def log_normal(dimension: int, cells: int, deviation: float) -> Callable:
    """A permeability whose logarithm is a smooth random field."""
    field = gaussian_filter(np.random.default_rng(1).standard_normal((cells,) * dimension), 2)
    field = np.exp(deviation * field / field.std())
    return lambda p: field[tuple((cells * p[:dimension]).astype(int))]


def chain(scale: float) -> tuple:
    """Four species of degree one on tetrahedra: two decay, and the last two exchange."""
    mesh = cd.meshes.box(max(round(46 * scale ** (1 / 3)), 2), cell="tetrahedron").mesh
    W = fem.functionspace(mesh, ("Lagrange", 1, (4,)))
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    rates = ufl.as_matrix([[5, 0, 0, 0], [-5, 1, 0, 0], [0, -1, 50, -20], [0, 0, -50, 20]])
    carried = ufl.grad(u) * ufl.as_vector((1, 0.3, 0.1)) + rates * u
    a = (0.02 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(carried, v)) * ufl.dx
    mesh.topology.create_connectivity(2, 3)
    walls = fem.locate_dofs_topological(W, 2, exterior_facet_indices(mesh.topology))
    return a, v[0] * ufl.dx, [fem.dirichletbc(np.zeros(4), walls, W)]


def aquifer(scale: float) -> cd.ConvectionDiffusion:
    """Darcy flow through 1000 × 1000 × 50, where ln K has the deviation 2, in flat lenses."""
    cells, box = (
        np.maximum(np.round(np.array([56, 56, 28]) * scale ** (1 / 3)), 2),
        (1000, 1000, 50),
    )
    field = np.random.default_rng(2).standard_normal((112, 112, 56))
    field = gaussian_filter(field, np.array([60, 60, 4]) / box * field.shape / 2)
    field, steps = np.exp(2 * field / field.std()), np.divide(box, field.shape)[:, None]
    return cd.ConvectionDiffusion(
        cd.meshes.box(*cells.astype(int), corners=((0, 0, 0), box)),
        diffusion=lambda p: field[tuple((p / steps).astype(int))],
        dirichlet={"left": 1.0, "right": 0.0},
    )


def lenses(scale: float) -> tuple:
    """DG on Gmsh's tetrahedra, with a slow drift past lenses that conduct 1,000 times better."""
    medium = {"by_gmsh": True, "aspect": 1.0, "layout": "lenses", "contrast": 1e3}
    flow = {"velocity": "uniform", "peclet": 10.0, "courant": np.inf}
    return System(0, SPACES[1], 1e6, 1, **medium, **flow).forms(scale)


def boundary_layer(scale: float) -> cd.ConvectionDiffusion:
    """A shear flow along a heated wall, on hexahedra that are graded as y = sinh 9η / sinh 9."""
    domain = cd.meshes.box(max(round(30 * scale ** (1 / 3)), 2), cell="hexahedron")
    points = domain.mesh.geometry.x
    points[:, 1] = np.sinh(9 * points[:, 1]) / np.sinh(9)
    y = ufl.SpatialCoordinate(domain.mesh)[1]
    return cd.ConvectionDiffusion(
        domain,
        diffusion=1e-4,
        velocity=(1 - ufl.exp(-30 * y), 0.0, 0.0),
        dirichlet={"left": 0.0, "bottom": 1.0},
    )


def field_lines(scale: float) -> cd.ConvectionDiffusion:
    """Heat that is conducted 10⁶ times better along closed lines round the z-axis than across."""
    domain = cd.meshes.box(max(round(24 * scale ** (1 / 3)), 2), cell="hexahedron")
    along = ufl.as_vector(swirl(*ufl.SpatialCoordinate(domain.mesh)))
    A = ufl.Identity(3) + 1e6 * ufl.outer(along, along) / (ufl.dot(along, along) + 1e-4)
    return cd.ConvectionDiffusion(domain, diffusion=A, source=1.0, dirichlet=0.0)


def helix(x: Any, y: Any, z: Any) -> tuple:
    return 0.5 - y, x - 0.5, 0.2


def vortex(scale: float) -> cd.ConvectionDiffusion:
    return cube(24, scale, channels, swirl)


def forms(build: Callable, scheme: str = "dg", degree: int = 1) -> Callable:
    def system(scale: float) -> tuple:
        discrete = cd.discretize(build(scale), scheme, degree)
        return discrete.a, discrete.L, discrete.bcs

    return system


def users(name: str, unknowns: int) -> Callable:
    return lambda scale: user_problems.CASES[name](unknowns * scale)


class Case(NamedTuple):
    """``build`` returns a, L and the strong conditions. ``peers`` has each family of solvers at its
    best setting, with the likely winner first, since its time caps the others'.
    """

    build: Callable[[float], tuple]
    peers: tuple[str, ...]
    two_level: cd.Options = cd.Options(method="msgfem")


def peers(first: str, ilu: str, blr: str) -> tuple[str, ...]:
    named = {"ilu": ilu, "blr": blr}
    others = ("amf", blr, ilu, "boomer:aggressive", "boomer", "p-multigrid", "hypre:air")
    return tuple(dict.fromkeys((named.get(first, first), *others)))


def planar(first: str, ilu: str = "asm:6:6") -> tuple[str, ...]:
    return peers(first, ilu, "blr:1e-5")


def spatial(first: str, ilu: str = "asm:1:1") -> tuple[str, ...]:
    return peers(first, ilu, "blr:1e-4")


TWO_LEVEL_PIPES = cd.Options(subdomains=64, oversampling=1, eigenvectors=2)
# The geometric mean is over these.
STANDARD = {
    "checkerboard": Case(forms(checkerboard), planar("blr", "asm:12:6")),
    "rotating": Case(forms(rotating), planar("amf", "asm:24:16")),
    "supg1": Case(users("supg1", 1_000_000), planar("amf")),
    "supg2": Case(users("supg2", 500_000), planar("amf")),
    "upwind": Case(users("upwind", 500_000), planar("amf")),
    "anisotropy": Case(users("anisotropy", 500_000), planar("boomer")),
    "contrast": Case(users("contrast", 500_000), (*planar("boomer"), "amf:double")),
    "pipes": Case(forms(pipes), spatial("ilu", "asm:6:6"), TWO_LEVEL_PIPES),
    "vortex": Case(forms(vortex), spatial("blr", "asm:6:6")),
    "tetrahedra": Case(users("tetrahedra", 250_000), spatial("boomer:aggressive")),
    "abc": Case(forms(lambda s: cube(62, s, 1e-4, abc), "supg"), spatial("ilu")),
    "inclusions": Case(
        forms(lambda s: cube(64, s, inclusions(1e-4), drift(0.01)), "supg"),
        spatial("boomer:aggressive"),
    ),
    "blocks": Case(forms(lambda s: cube(24, s, blocks, swirl)), spatial("ilu", "asm:6:6")),
    "blocks-supg": Case(forms(lambda s: cube(64, s, blocks, swirl), "supg"), spatial("ilu")),
}
# Other schemes, cells and fields.
FURTHER = {
    "time-step": Case(forms(time_step), ("asm:0:0", "asm:1:1")),
    "darcy": Case(
        forms(lambda s: square(950, s, log_normal(2, 200, 2.5), drift(0.0)), "ccfv"),
        planar("boomer"),
    ),
    "darcy-3d": Case(
        forms(lambda s: cube(110, s, log_normal(3, 40, 2.0), drift(0.0), "hexahedron"), "ccfv"),
        spatial("boomer:aggressive"),
    ),
    "stretched": Case(forms(lambda s: square(300, s, 1e-7, swirl, height=1e-2)), planar("amf")),
    "degree-2": Case(forms(lambda s: square(200, s, 1e-5, swirl), degree=2), planar("amf")),
    "volumes": Case(
        forms(lambda s: cube(80, s, 1e-5, swirl, "hexahedron"), "ccfv"), spatial("hypre:air")
    ),
    "lenses": Case(lenses, ("p-multigrid", "asm:1:1", "boomer")),
    "hexahedra": Case(
        forms(lambda s: cube(32, s, blocks, swirl, "hexahedron")), spatial("ilu", "asm:3:3")
    ),
    "boundary-layer": Case(forms(boundary_layer, "supg", 2), spatial("ilu")),
    "field-lines": Case(forms(field_lines, "cg", 2), spatial("blr")),
    "islands": Case(
        forms(lambda s: cube(56, s, inclusions(1e-6), drift(1e-3)), "supg"), spatial("blr")
    ),
}
# Large blocks in 3D.
BLOCKS = {
    "chain": Case(chain, spatial("ilu")),
    "helix": Case(
        forms(lambda s: cube(22, s, 1e-3, helix, "hexahedron"), degree=2), spatial("ilu")
    ),
    "aquifer": Case(forms(aquifer), ("p-multigrid", "asm:1:1", "boomer", "blr:1e-4")),
}
# The two-level method at its own sizes, against MUMPS.
TWO_LEVELS = {
    "pipes-64": Case(forms(pipes), ("cdmsgfem:two-level", "blr:1e-4"), TWO_LEVEL_PIPES),
    "mild-pipes-64": Case(
        forms(lambda s: pipes(s, 1e-3)), ("cdmsgfem:two-level", "blr:1e-4"), TWO_LEVEL_PIPES
    ),
    "checkerboard-128": Case(
        forms(lambda s: checkerboard(s / 4)),
        ("cdmsgfem:two-level", "blr:1e-5", "amf", "asm:12:6"),
        cd.Options(subdomains=128),
    ),
    "checkerboard-512": Case(
        forms(checkerboard), ("cdmsgfem:two-level", "blr:1e-5"), cd.Options(subdomains=512)
    ),
}
EASY = {
    "easy-checkerboard": Case(forms(lambda s: checkerboard(s / 4, 1.0)), planar("amf")),
    "easy-pipes": Case(forms(lambda s: pipes(s / 4, 1.0)), spatial("ilu", "asm:6:3")),
}
GROUPS = {
    "standard": STANDARD,
    "further": FURTHER,
    "two-level": TWO_LEVELS,
    "easy": EASY,
    "large-blocks": BLOCKS,
}
CASES = STANDARD | FURTHER | TWO_LEVELS | EASY | BLOCKS


def case_of(name: str) -> Case:
    """A case of the lists above, or for a number the system drawn from that seed."""
    if not name.isdigit():
        return CASES[name]
    system = System.drawn(int(name))
    ilus = (
        ("asm:0:0", "asm:2:2", "asm:6:6")
        if system.dimension == 2
        else ("asm:0:0", "asm:1:1", "asm:3:3")
    )
    direct = ("amf", "blr:1e-5") if system.dimension == 2 else ("blr:1e-4",)
    multigrid = ("p-multigrid", "boomer:aggressive", "boomer", "hypre:air")
    if system.courant < 30 or (system.dimension == 3 and system.peclet > 100):
        return Case(system.forms, (*ilus, *multigrid, *direct))
    if system.dimension == 2:
        return Case(system.forms, (*direct, *multigrid, *ilus))
    return Case(system.forms, (*multigrid, *ilus, *direct))
