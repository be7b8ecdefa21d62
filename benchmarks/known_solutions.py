"""Drawn problems on the unit line, square or cube whose solutions are known, each with a goal.

The exact value of a goal comes from the solution's formula alone, by Gauss's rule.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from numpy.typing import NDArray
from scipy.special import k0e

import cdmsgfem as cd

Field = Callable[[NDArray], NDArray]


class Case(NamedTuple):
    """The ``data`` of a problem whose solution is ``u``, and points that a goal may be at."""

    u: Field
    data: dict[str, Any]
    points: list[NDArray]
    laws: dict[str, Any] = {}
    goals: tuple[str, ...] = ("value", "integral", "outflow")
    is_diffusive: bool = False


class Drawn(NamedTuple):
    name: str
    family: str
    stated: Any
    goal: Any
    exact: float
    settings: dict[str, Any]


def _decades(rng: np.random.Generator, low: float, high: float) -> float:
    return float(10 ** rng.uniform(low, high))


def _direction(rng: np.random.Generator, d: int) -> NDArray:
    return (k := rng.normal(size=d)) / np.linalg.norm(k)


def _anywhere(rng: np.random.Generator, d: int) -> list[NDArray]:
    return [rng.uniform(0.1, 0.9, d)]


def waves(rng: np.random.Generator, d: int) -> Case:
    A, b, c = _decades(rng, -3, 0), _direction(rng, d), rng.uniform(0, 3)
    ks = [rng.uniform(2, 12) * _direction(rng, d) for _ in range(2)]
    phases = rng.uniform(0, 6, 2)

    def u(x):
        return 1 + sum(np.sin(k @ x[:d] + p) for k, p in zip(ks, phases, strict=True))

    def f(x):
        angles = [(k, k @ x[:d] + p) for k, p in zip(ks, phases, strict=True)]
        return c * u(x) + sum(A * k @ k * np.sin(a) + b @ k * np.cos(a) for k, a in angles)

    data = {"diffusion": A, "velocity": b, "reaction": c, "source": f, "dirichlet": u}
    return Case(u, data, _anywhere(rng, d), is_diffusive=A > 0.1)


def wall_layers(rng: np.random.Generator, d: int) -> Case:
    A, b = _decades(rng, -2.7 if d < 3 else -1.7, -1.3), rng.uniform(0.3, 1, d)

    def u(x):
        return np.prod(-np.expm1(b[:, None] * (x[:d] - 1) / A), axis=0)

    point = np.append(1 - rng.uniform(0.5, 3) * A / b[0], rng.uniform(0.2, 0.9, d - 1))
    return Case(u, {"diffusion": A, "velocity": b, "dirichlet": u}, [point])


def reaction_layers(rng: np.random.Generator, d: int) -> Case:
    width = _decades(rng, -2.3 if d < 3 else -1.5, -1)

    def u(x):
        return np.exp((x[:d] - 1) / width).sum(axis=0)

    point = np.append(1 - rng.uniform(0.5, 3) * width, rng.uniform(0.2, 0.9, d - 1))
    data = {"diffusion": width**2, "reaction": 1.0, "dirichlet": u}
    return Case(u, data, [point], is_diffusive=True)


def front(rng: np.random.Generator, d: int) -> Case:
    A, width = _decades(rng, -4, -2), _decades(rng, -2.2 if d < 3 else -1.3, -1)
    normal, centre = _direction(rng, d), rng.uniform(0.35, 0.65, d)
    b = _direction(rng, d)
    b -= 0.9 * (b @ normal) * normal

    def u(x):
        return 1 + np.tanh(normal @ (x[:d] - centre[:, None]) / width)

    def f(x):
        return (1 - (u(x) - 1) ** 2) / width * (2 * A * (u(x) - 1) / width + b @ normal) + u(x)

    data = {"diffusion": A, "velocity": b, "reaction": 1.0, "source": f, "dirichlet": u}
    return Case(u, data, [centre + rng.uniform(-1, 1) * width * normal])


def plume(rng: np.random.Generator, d: int) -> Case:
    A, angle = _decades(rng, -3.3 if d < 3 else -2, -1), rng.uniform(-0.4, 0.4)
    b, source = np.array([np.cos(angle), np.sin(angle), 0])[:d], rng.uniform(0.4, 0.6, d)
    source[0] -= 0.25

    def u(x):
        offset = x[:d] - source[:, None]
        r = np.linalg.norm(offset, axis=0)
        shape = k0e(r / (2 * A)) / (2 * np.pi) if d == 2 else 1 / (4 * np.pi * r)
        return np.exp((b @ offset - r) / (2 * A)) * shape / A

    distance = rng.uniform(0.1, 0.6)
    aside = min(np.sqrt(2 * A * distance), 0.1) * rng.uniform(-1.2, 1.2, d)
    data = {"diffusion": A, "velocity": b, "point_sources": [(source, 1.0)], "dirichlet": u}
    return Case(u, data, [source + distance * b + aside * (np.arange(d) > 0)])


def tip(rng: np.random.Generator, d: int) -> Case:
    """A contact that ends somewhere along the bottom, where u grows as √r."""
    end = rng.choice([0.5, rng.uniform(0.3, 0.7)])

    def u(x):
        return np.sqrt((np.hypot(x[0] - end, x[1]) - (x[0] - end)).clip(0) / 2)

    walls = dict.fromkeys(("left", "right", "top"), u)
    walls[lambda x: (x[1] < 1e-12) & (x[0] > end - 1e-12)] = 0.0
    point = np.array([end + rng.uniform(-0.2, 0.2), rng.uniform(0.03, 0.4)])
    return Case(u, {"diffusion": 1.0, "dirichlet": walls}, [point], is_diffusive=True)


def inclusion(rng: np.random.Generator, d: int) -> Case:
    """A disc of another conductivity in a uniform field, which the mesh does not follow."""
    K, centre, radius = _decades(rng, -3, 3), rng.uniform(0.4, 0.6, 2), rng.uniform(0.08, 0.3)

    def squared(x):
        return ((x[:2] - centre[:, None]) ** 2).sum(axis=0) / radius**2

    def u(x):
        return 0.3 + (x[0] - centre[0]) * (1 + (1 - K) / (1 + K) / np.maximum(squared(x), 1))

    diffusion: Any = lambda x: np.where(squared(x) < 1, K, 1.0)  # noqa: E731
    if rng.random() < 0.5:
        diffusion = {lambda x: True: 1.0, lambda x: squared(x) < 1: K}
    point = centre + (rng.uniform(1.1, 1.3) * radius, rng.uniform(-0.5, 0.5) * radius)
    data = {"diffusion": diffusion, "dirichlet": u}
    return Case(u, data, [point], goals=("value", "outflow"), is_diffusive=True)


def barrier(rng: np.random.Generator, d: int) -> Case:
    start, width, K = rng.uniform(0.3, 0.7), _decades(rng, -2, -1), _decades(rng, -3, -1)

    def u(x):
        return (x[0] + (1 / K - 1) * (x[0] - start).clip(0, width)) / (1 + (1 / K - 1) * width)

    def diffusion(x):
        return np.where((start < x[0]) & (x[0] < start + width), K, 1.0)

    data = {"diffusion": diffusion, "dirichlet": {"left": 0.0, "right": 1.0}}
    return Case(u, data, _anywhere(rng, d), is_diffusive=True)


def well(rng: np.random.Generator, d: int) -> Case:
    """Carriers at rest in a potential."""
    depth, width, centre = rng.uniform(2, 10), rng.uniform(0.08, 0.2), rng.uniform(0.4, 0.6, d)

    def potential(x):
        return depth * np.exp(-((x[:d] - centre[:, None]) ** 2).sum(axis=0) / width**2)

    def drift(x):
        return -2 * (x[:d] - centre[:, None]) / width**2 * potential(x)

    def u(x):
        return np.exp(potential(x))

    data = {"diffusion": 1.0, "velocity": drift, "dirichlet": u}
    return Case(u, data, [centre], goals=("value", "integral"))


def second_order_decay(rng: np.random.Generator, d: int) -> Case:
    gap, normal = _decades(rng, -1.7, -0.5), np.abs(_direction(rng, d))

    def u(x):
        return (gap / (gap + normal @ (1 - x[:d]))) ** 2

    laws = {"rates": lambda c: {"u": -6 * c["u"] * abs(c["u"])}}
    data = {"diffusion": gap**2, "dirichlet": u}
    return Case(u, data, [rng.uniform(0.6, 0.95, d)], laws, is_diffusive=True)


def hot_wall(rng: np.random.Generator, d: int) -> Case:
    """The conductivity is exp(u), so that exp(u) is harmonic."""
    gap, normal = _decades(rng, -2.3, -0.7), np.abs(_direction(rng, d))

    def u(x):
        return np.log(1 + normal @ (1 - x[:d]) / gap)

    laws = {"diffusion": lambda c: {"u": ufl.exp(c["u"])}}
    point = rng.uniform(0.7, 0.97, d)
    return Case(u, {"dirichlet": u}, [point], laws, ("value", "integral"), is_diffusive=True)


# With the dimensions that each is drawn in.
FAMILIES = {
    waves: (1, 2, 2, 3),
    wall_layers: (1, 2, 2, 2, 3),
    reaction_layers: (1, 2, 2, 2, 3),
    front: (1, 2, 2, 2, 3),
    plume: (2, 2, 2, 2, 3),
    tip: (2,),
    inclusion: (2,),
    barrier: (1, 2, 2),
    well: (1, 2),
    second_order_decay: (1, 2, 2),
    hot_wall: (1, 2, 2),
}


def _lattice(d: int) -> tuple[NDArray, NDArray]:
    """A composite Gauss rule on the unit cube of d dimensions, which may be none."""
    panels = (1, 2000, 200, 16)[d]
    X, weights = np.polynomial.legendre.leggauss(6)
    x = ((np.arange(panels)[:, None] + (X + 1) / 2) / panels).ravel()
    index = np.indices((len(x),) * d).reshape(d, len(x) ** d)
    return x[index], np.tile(weights / 2 / panels, panels)[index].prod(axis=0)


def _goal(case: Case, rng: np.random.Generator, d: int) -> tuple[Any, float]:
    kind = rng.choice(case.goals)
    if kind == "value":
        return cd.ValueAt(case.points), float(case.u(np.transpose(case.points)).sum())
    if kind == "integral":
        x, weights = _lattice(d)
        return cd.Integral(), float(case.u(x) @ weights)
    x, weights = _lattice(d - 1)
    x, step = np.vstack([np.ones(len(weights)), x]), 1e-7 * np.eye(d)[:, :1]
    A, b = case.data["diffusion"], case.data.get("velocity", [0.0])[0]
    slope = (case.u(x + step) - case.u(x - step)) / 2e-7
    return cd.Outflow("right"), float(
        (b * case.u(x) - (A if np.isscalar(A) else 1) * slope) @ weights
    )


def draw(seed: int, family: Callable | None = None, simplices_in_2d: bool = False) -> Drawn:
    """A problem, on a mesh that is anything from far too coarse to fine."""
    rng = np.random.default_rng(seed)
    family = family or list(FAMILIES)[seed % len(FAMILIES)]
    d = 2 if simplices_in_2d else int(rng.choice(FAMILIES[family]))
    case, n = family(rng, d), int((None, 8, 4, 3)[d] * (None, 12, 12, 3)[d] ** rng.random())
    is_simplex = simplices_in_2d or rng.random() < 0.6
    if d == 1:
        domain = cd.meshes.interval(n)
    elif d == 2:
        n = 8 if simplices_in_2d else n
        domain = cd.meshes.rectangle(n, cell="triangle" if is_simplex else "quadrilateral")
    else:
        domain = cd.meshes.box(n, cell="tetrahedron" if is_simplex else "hexahedron")
    others = ["cg" if case.is_diffusive else "supg", "dg" if is_simplex and d > 1 else "ccfv"]
    scheme = "dg" if simplices_in_2d else str(rng.choice(["dg", "dg", "dg", *others]))
    degree = 1 + int(rng.random() < 0.15 and d < 3 and scheme != "ccfv" and not simplices_in_2d)
    stated = cd.ConvectionDiffusion(domain, **case.data)
    goal, exact = _goal(case, rng, d)
    if abs(exact) < 1e-6:  # as the outflow is behind a front, which then has no relative error
        goal, exact = _goal(case._replace(goals=("value",)), rng, d)
    if case.laws:
        stated = cd.ReactiveTransport({"u": stated}, **case.laws)
    cell = domain.mesh.topology.cell_name()
    name = f"{seed} {family.__name__}, {type(goal).__name__}, {scheme} {degree}, {n} {cell}"
    return Drawn(name, family.__name__, stated, goal, exact, {"scheme": scheme, "degree": degree})
