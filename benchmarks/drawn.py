"""Problems drawn from a seed, of the kinds on which a small residual hides a large error.

All data are Constants or sampled functions, so that few forms are compiled.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy.ndimage import gaussian_filter
from ufl import dot, grad

import cdmsgfem as cd

# The cell, the scheme, its degree, and the unknowns in one square or cube of the grid.
SPACES = [
    ("interval", "dg", 1, 2),
    ("triangle", "dg", 1, 6),
    ("triangle", "supg", 1, 1),
    ("triangle", "supg", 2, 4),
    ("triangle", "cg", 1, 1),
    ("quadrilateral", "dg", 1, 4),
    ("quadrilateral", "ccfv", 0, 1),
    ("tetrahedron", "dg", 1, 24),
    ("tetrahedron", "supg", 1, 1),
    ("tetrahedron", "cg", 1, 1),
    ("hexahedron", "dg", 1, 8),
    ("hexahedron", "supg", 1, 1),
    ("hexahedron", "ccfv", 0, 1),
    *[("triangle", "vector", 1, 2), ("triangle", "mixed", 1, 3)],
    *[("tetrahedron", "vector", 1, 2), ("tetrahedron", "mixed", 1, 3)],
]
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
LAYOUTS = ("layers", "lenses", "one lens", "graded lens", "dead end", "tiles", "log-normal")


@dataclass(frozen=True)
class Drawn:
    """The forms, with the ``pde`` and the keywords of ``solve`` where there is one species."""

    name: str
    a: ufl.Form
    L: ufl.Form
    bcs: list
    pde: cd.ConvectionDiffusion | None = None
    keywords: dict | None = None


def draw(seed: int, unknowns: int, spaces: list = SPACES, datum: float | None = None) -> Drawn:
    """A problem of about this size. A ``datum``, in units of the data's range, replaces its own."""
    random = np.random.default_rng(seed)
    cell, scheme, degree, density = spaces[seed % len(spaces)]
    d, layout = DIMENSIONS[cell], str(random.choice(LAYOUTS))
    n = max(round((unknowns * random.uniform(0.7, 1.4) / density) ** (1 / d)), 3)
    n = min(n, 400)  # beyond which rounding is all that a column shows
    contrast, length = 10 ** random.uniform(0, 8), 10 ** random.uniform(-6, 4)
    conductivity, unit = 10 ** random.uniform(-9, 3), 10 ** random.uniform(-12, 20)
    own_datum = random.choice([0.0, 0.0, 283.0, 1500.0])
    datum = own_datum if datum is None else datum
    shape = layout_of(layout, d, random)
    domain = _grid(cell, n, length)

    def diffusion(x: np.ndarray) -> np.ndarray:
        return conductivity * contrast ** shape(x[:d] / length)

    # In units of the weakest material's; Galerkin's method is only asked what it can do.
    kind = str(random.choice(["calm", "calm", "uniform", "vortex"]))
    peclet = 10 ** random.uniform(0, np.log10(n) if scheme == "cg" else 6) * (kind != "calm")
    velocity = _velocity(kind, d, random, length, peclet * conductivity / length)
    strength = random.choice([0.0, 1.0]) * (1 + peclet) * conductivity / length**2
    centre = random.random((d, 1))

    def source(x: np.ndarray) -> np.ndarray:
        return unit * strength * np.exp(-10 * ((x[:d] / length - centre) ** 2).sum(axis=0))

    walls = str(random.choice(["Dirichlet", "Robin"]))
    h = conductivity / length * 10 ** random.uniform(-1, 10, 2)
    levels = unit * (datum + random.permutation(2))
    name = (
        f"{scheme}{degree} {cell}, {layout} of {contrast:.0e}, {kind} {peclet:.0e}, {walls}, "
        f"datum {datum:g}"
    )
    if scheme in ("vector", "mixed"):
        data = diffusion, velocity, source, h, levels, conductivity / length**2
        return Drawn(name, *_species(domain, scheme == "mixed", density, random, *data), [])
    sides = ("left", "right")
    conditions = {"dirichlet": dict(zip(sides, levels, strict=True))}
    if walls == "Robin":
        conditions = {"robin": {side: (h[k], levels[k]) for k, side in enumerate(sides)}}
    pde = cd.ConvectionDiffusion(
        domain, diffusion=diffusion, velocity=velocity, source=source, advective=True, **conditions
    )
    forms = cd.discretize(pde, scheme, degree)
    return Drawn(name, forms.a, forms.L, forms.bcs, pde, {"scheme": scheme, "degree": degree})


def _grid(cell: str, n: int, length: float) -> cd.Domain:
    d = DIMENSIONS[cell]
    if d == 1:
        return cd.meshes.interval(n, ends=(0, length))
    build = cd.meshes.rectangle if d == 2 else cd.meshes.box
    return build(n, cell=cell, corners=((0,) * d, (length,) * d))


def layout_of(kind: str, d: int, random: np.random.Generator) -> Callable:
    """The logarithm of the conductivity on the unit cube, from 0 to 1."""
    count, axis = int(random.integers(3, 9)), int(random.integers(d))
    centres = random.uniform(0.2, 0.8, (1 if kind.endswith("lens") else count, d, 1))
    radii = random.uniform(0.04, 0.15, centres.shape)
    tiles = random.random((count,) * d) < random.uniform(0.15, 0.6)
    field = gaussian_filter(random.standard_normal((32,) * d), 2)
    field = (field - field.min()) / np.ptp(field)
    odd = random.integers(2)

    def distance(x: np.ndarray) -> np.ndarray:
        return (np.abs(x - centres) / radii).max(axis=1).min(axis=0)

    return {
        "layers": lambda x: (np.floor(count * x[axis]) + odd) % 2,
        "lenses": lambda x: 1.0 * (distance(x) < 1),
        "one lens": lambda x: 1.0 * (distance(x) < 1),
        "graded lens": lambda x: np.clip(2 - distance(x), 0, 1),
        "dead end": lambda x: 1.0 * ((x[0] < 0.8) & (abs(x[1:] - 0.5) < 0.12).all(axis=0)),
        "tiles": lambda x: 1.0 * tiles[tuple((count * x * 0.999).astype(int))],
        "log-normal": lambda x: field[tuple((31.99 * x).astype(int))],
    }[kind]


def _velocity(
    kind: str, d: int, random: np.random.Generator, length: float, speed: float
) -> Callable:
    """Along the first axis or round the last, so that none enters through a wall without data."""
    sense = random.choice([-1, 1])

    def velocity(x: np.ndarray) -> np.ndarray:
        b, (p, q) = np.zeros((d, x.shape[1])), np.pi * x[:2] / length
        if kind == "vortex" and d > 1:
            b[:2] = np.sin(p) * np.cos(q), -np.cos(p) * np.sin(q)
        else:
            b[0] = 1
        return sense * speed * b

    return velocity


def _species(
    domain: cd.Domain,
    mixed: bool,
    count: int,
    random: np.random.Generator,
    diffusion: Callable,
    velocity: Callable,
    source: Callable,
    h: np.ndarray,
    levels: np.ndarray,
    rate: float,
) -> tuple[ufl.Form, ufl.Form]:
    """A chain of species between Robin walls, each in its own units, and so is its equation."""
    mesh, d = domain.mesh, domain.mesh.geometry.dim
    one = basix.ufl.element("P", mesh.basix_cell(), 1)
    rest = basix.ufl.blocked_element(one, shape=(count - mixed,))
    W = fem.functionspace(mesh, basix.ufl.mixed_element([one, rest]) if mixed else rest)

    def sampled(function: Callable, shape: tuple = ()) -> fem.Function:
        values = fem.Function(fem.functionspace(mesh, ("DG", 0, shape)))
        values.interpolate(function)
        return values

    A, b, f = sampled(diffusion), sampled(velocity, (d,)), sampled(source)
    forward = rate * 10 ** random.uniform(-2, 6, count - 1)
    backward = forward * random.choice([0, 1]) * 10 ** random.uniform(-1, 1, count - 1)
    exchange = np.diag(np.append(forward, 0) + np.append(0, backward))
    exchange -= np.diag(forward, -1) + np.diag(backward, 1)
    units, scales, mobility = (
        10 ** random.uniform(*e, count) for e in [(-12, 20), (-9, 9), (-3, 0)]
    )
    constants = exchange, units, scales, mobility, h, levels
    exchange, units, scales, mobility, h, levels = (fem.Constant(mesh, c) for c in constants)
    u, v = ufl.elem_div(ufl.TrialFunction(W), units), ufl.elem_mult(ufl.TestFunction(W), scales)

    dx, ds = ufl.dx(mesh, degree=2), ufl.ds(mesh, degree=2)
    n, upwinding = ufl.FacetNormal(mesh), ufl.CellDiameter(mesh) * ufl.sqrt(dot(b, b)) / 4
    a, L = dot(exchange * u, v) * dx, f * v[0] * dx
    for k in range(count):
        a += (mobility[k] * A + upwinding) * dot(grad(u[k]), grad(v[k])) * dx
        a += dot(b, grad(u[k])) * v[k] * dx
    for side, sign in enumerate((-1, 1)):
        wall = ufl.conditional(sign * n[0] > 0.5, h[side], 0.0)
        a, L = a + wall * dot(u, v) * ds, L + wall * levels[side] * v[0] * ds
    return a, L
