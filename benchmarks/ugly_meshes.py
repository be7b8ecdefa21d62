"""Manufactured solutions on drawn meshes: tapered, sheared, graded, curved, thin, and far away.

python benchmarks/ugly_meshes.py [definiteness] [order] [mass] [--seeds 200] [--first 0]

definiteness  the least eigenvalue of the diffusion matrix, scaled by its diagonal, by SciPy
order         that of the error in L², under a tensor that jumps along faces and varies between
mass          what flows out, over what a narrow source and a narrow boundary flux put in

A seed fixes the mesh, the tensor and the scheme. All numbers reach the forms through NumPy
functions, so that few forms are compiled.
"""

import argparse
import itertools
import warnings
from dataclasses import dataclass

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh

import cdmsgfem as cd

# The cell, the degree of its geometry, the scheme and its degree.
KINDS = [
    ("quadrilateral", 1, "dg", 1),
    ("triangle", 2, "dg", 2),
    ("hexahedron", 1, "dg", 1),
    ("tetrahedron", 1, "dg", 1),
    ("quadrilateral", 1, "supg", 1),
    ("quadrilateral", 1, "dg", 2),
    ("triangle", 1, "dg", 1),
    ("quadrilateral", 2, "dg", 3),
    ("triangle", 1, "cg", 2),
    ("quadrilateral", 1, "ccfv", 0),
]
MAP_ORIGIN = np.array([431200.0, 5412300.0, 300.0])


@dataclass
class Layers:
    """The image of the unit cube: its columns are graded, and its height varies between them.

    With ξ in the unit cube, x₀ = (e^(gξ₀) − 1) / (e^g − 1), the last coordinate is the height times
    its ξ plus a fold, and a shear, a length and an origin follow.
    """

    cell: str
    geometry_degree: int
    grading: float
    taper: float
    thickness: float
    fold: float
    shear: float
    length: float
    origin: np.ndarray

    @classmethod
    def drawn(cls, rng, cell, geometry_degree, mild=False):
        """A ``mild`` mesh is in the asymptotic range with a few cells."""
        d, often = len(basix.geometry(basix.CellType[cell])[0]), rng.random(6) < 0.6
        curved = geometry_degree > 1
        thickness = 10 ** rng.uniform(-0.5 if mild else -3, 0) if often[0] else 1.0
        return cls(
            cell,
            geometry_degree,
            grading=rng.uniform(0.1, 1 if mild else 3 if curved else 6) if often[1] else 1e-3,
            taper=10 ** rng.uniform(-0.7 if mild or curved else -4, 0),
            thickness=thickness,
            fold=often[2] * rng.uniform(-0.2, 0.2) * (thickness if curved else 1),
            shear=often[3] * rng.uniform(-1, 1) * (0.5 if mild else 3),
            length=1000.0 if often[4] else 10 ** rng.uniform(-6, 0),
            origin=often[4] * MAP_ORIGIN[:d],
        )

    def place(self, xi):
        """The points in the columns of ξ, in space."""
        x = xi.copy()
        x[0] = np.expm1(self.grading * xi[0]) / np.expm1(self.grading)
        height = self.thickness * (self.taper + (1 - self.taper) * x[:-1].mean(axis=0))
        x[-1] = height * xi[-1] + self.fold * np.sin(3 * x[0])
        x[0] += self.shear * x[-1]
        return self.origin[:, None] + self.length * x

    def local(self, x):
        """Coordinates of order one, without the origin, the length and the shear."""
        y = (x[: len(self.origin)] - self.origin[:, None]) / self.length
        y[0] -= self.shear * y[-1]
        return y

    def mesh(self, n, thicknesses=None):
        """n cells along each side, each cut into simplices if the cells are such.

        ``thicknesses`` are those of the layers of nodes, relative to the others in each column.
        """
        d, g = len(self.origin), self.geometry_degree
        element = basix.ufl.element("Lagrange", self.cell, g, shape=(d,))
        X, shape = np.rint(g * element.basix_element.points).astype(int), (g * n + 1,) * d
        pieces = [X]
        if self.cell in ("triangle", "tetrahedron"):
            path = X @ np.tri(d, dtype=int)
            pieces = [path[:, order] for order in itertools.permutations(range(d))]
        nodes = g * np.indices((n,) * d).reshape(d, -1).T[:, None, None] + np.array(pieces)
        cells = np.ravel_multi_index(tuple(nodes.reshape(-1, d).T), shape).reshape(-1, len(X))
        xi = np.indices(shape) / (g * n)
        if thicknesses is not None:
            xi[-1, ..., 1:] = thicknesses.cumsum(axis=-1) / thicknesses.sum(axis=-1, keepdims=True)
        points = self.place(xi.reshape(d, -1)).T
        return create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), np.ascontiguousarray(points))

    @property
    def interface(self):
        """The local x₀ of the faces in the middle, for an even number of cells."""
        return np.expm1(self.grading / 2) / np.expm1(self.grading)


def drawn_tensor(rng, d, decades):
    """A tensor with random axes, or with those of the coordinates."""
    axes = np.linalg.qr(rng.normal(size=(d, d)))[0] if rng.random() < 0.6 else np.eye(d)
    return axes * 10 ** rng.uniform(-decades, 0, d) @ axes.T


def least_eigenvalue(seed, kinds=KINDS, varying=0.5):
    """On layers that pinch out, under a tensor for each cell, or one that grows and turns in them.

    The second is drawn with the probability ``varying``.
    """
    rng, (cell, geometry_degree, scheme, degree) = _start(seed, kinds)
    layers = Layers.drawn(rng, cell, geometry_degree)
    layers.taper = max(layers.taper, 0.1)  # the layers pinch out on their own
    d, varies = len(layers.origin), rng.random() < varying
    sides = np.array([drawn_tensor(rng, d, 6) * 10 ** rng.uniform(-4, 4) for _ in range(2)])
    growth, turning = rng.uniform(-8, 8, 2)

    def diffusion(x):
        y = layers.local(x)
        c, s = np.cos(turning * y[0]), np.sin(turning * y[0])
        R = np.tile(np.eye(d), (len(c), 1, 1))
        R[:, :2, :2] = np.transpose([[c, -s], [s, c]], (2, 0, 1))
        A = R @ sides[(y[0] > layers.interface).astype(int)] @ R.swapaxes(1, 2)
        return np.exp(growth * y[0]) * A.transpose(1, 2, 0)

    n = 4 if d == 2 else 2
    thicknesses = rng.choice([1, 0.5, 1e-2, 1e-4], (n + 1,) * (d - 1) + (n,))
    mesh = layers.mesh(n, thicknesses if geometry_degree == 1 else None)
    by_cell = fem.Function(fem.functionspace(mesh, ("DG", 0, (d, d))))
    for tensor in by_cell.x.array.reshape(-1, d, d):
        tensor[:] = drawn_tensor(rng, d, rng.uniform(0, 6)) * 10 ** rng.uniform(-2, 2)
    pde = cd.ConvectionDiffusion(mesh, diffusion=diffusion if varies else by_cell, dirichlet=0.0)
    forms = cd.discretize(pde, scheme, degree)
    K = fem.assemble_matrix(fem.form(forms.a), bcs=forms.bcs).to_dense()
    scale = np.sqrt(np.abs(K.diagonal())) + (K.diagonal() == 0)
    return scipy.linalg.eigvalsh((K + K.T) / 2 / np.outer(scale, scale))[0]


def order(seed, kinds=KINDS):
    """The order between two meshes, and the scheme's degree.

    With y the local coordinates, A = a e^(k·y) A₀ and u = 1 + (y₀ − c) cos(w·y) / a, where a jumps
    at y₀ = c. So u and its flux are continuous. Finite volumes get the boxes that they need.
    """
    rng, (cell, geometry_degree, scheme, degree) = _start(seed, kinds)
    layers = Layers.drawn(rng, cell, geometry_degree, mild=True)
    d, c, jump = len(layers.origin), layers.interface, 10 ** rng.uniform(-3, 3)
    A0, (k, w) = drawn_tensor(rng, d, 1), rng.uniform(-2, 2, (2, d))
    if scheme == "ccfv":
        layers.taper, layers.fold, layers.shear, A0 = 1.0, 0.0, 0.0, np.diag(A0.diagonal())
    to_local = np.eye(d) - layers.shear * np.outer(np.eye(d)[0], np.eye(d)[-1])
    B = to_local @ A0 @ to_local.T  # A₀ in the local coordinates

    def a(y):
        return np.where(y[0] < c, 1.0, jump)

    def exact(x):
        y = layers.local(x)
        return 1 + (y[0] - c) * np.cos(w @ y) / a(y)

    def diffusion(x):
        y = layers.local(x)
        return layers.length**2 * A0[:, :, None] * a(y) * np.exp(k @ y)

    def source(x):
        y = layers.local(x)
        cos, sin, z = np.cos(w @ y), np.sin(w @ y), y[0] - c
        first = (k @ B)[0] * cos - k @ B @ w * z * sin
        return -np.exp(k @ y) * (first - 2 * (B @ w)[0] * sin - w @ B @ w * z * cos)

    def error(n):
        mesh = layers.mesh(n)
        pde = cd.ConvectionDiffusion(mesh, diffusion=diffusion, source=source, dirichlet=exact)
        u = cd.solve(pde, scheme=scheme, degree=degree, rtol=1e-10).u
        X = basix.make_quadrature(mesh.basix_cell(), 2 * degree + 3)[0]
        basis = u.function_space.element.basix_element.tabulate(0, X)[0, :, :, 0]
        found = u.x.array[u.function_space.dofmap.list] @ basis.T
        return np.sqrt(np.mean((found.ravel() - exact(_images(mesh, X))) ** 2))

    n = 4 if d == 3 or degree > 2 else 8 if degree == 2 else 12
    return np.log2(error(n) / error(2 * n)), degree


def mass(seed, kinds=KINDS):
    """The mass found over the exact one, for a small ball and for a patch of the wall y₀ = 0."""
    rng, (cell, geometry_degree, scheme, degree) = _start(seed, kinds)
    layers = Layers.drawn(rng, cell, geometry_degree, mild=True)
    d, n = len(layers.origin), 4
    mesh = layers.mesh(n)
    width = np.ptp(mesh.geometry.x[mesh.geometry.dofmaps[0]], axis=1).max() / layers.length
    centre = layers.local(layers.place(rng.uniform(0.45, 0.55, (d, 1))))
    radius = width / (40 if d == 2 else 24)
    start = layers.local(layers.place(np.vstack([0, rng.uniform(0.2, 0.7, (d - 1, 1))])))[1:]
    sides = layers.taper * layers.thickness / n / 18 * np.ones(d - 1)
    sides[:-1] = 1 / n / 18
    if d == 3:
        sides[-1] = layers.thickness / n / 18
    volume = layers.length**d * radius**d * np.pi * (1 if d == 2 else 4 / 3)
    area = layers.length ** (d - 1) * sides.prod() * np.hypot(1, layers.shear)

    def source(x):
        return (((layers.local(x) - centre) ** 2).sum(axis=0) < radius**2) / volume

    def patch(x):
        y = layers.local(x)[1:] - start
        return ((y > 0) & (y < sides[:, None])).all(axis=0) / -area

    def inlet(x):
        return layers.local(x)[0] < 1e-6

    def outlet(x):
        return layers.local(x)[0] > 1 - 1e-6

    data = {"diffusion": np.eye(d), "source": source, "flux": {inlet: patch}}
    pde = cd.ConvectionDiffusion(mesh, dirichlet={outlet: 0.0}, **data)
    solution = cd.solve(pde, scheme=scheme, degree=degree)
    return solution.outflow(), -solution.outflow(inlet)


def _start(seed, kinds):
    return np.random.default_rng(seed), kinds[seed % len(kinds)]


def _images(mesh, X):
    basis = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(0, X)[0, :, :, 0]
    return (basis @ mesh.geometry.x[mesh.geometry.dofmaps[0]]).reshape(-1, 3).T


def main():
    parts = {
        "definiteness": (least_eigenvalue, lambda least: least > -1e-10),
        "order": (order, lambda found: found[0] > found[1] + 0.7),
        "mass": (mass, lambda ratios: np.allclose(ratios, 1, rtol=0.01)),
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all three")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"{unknown.pop()} is none of {', '.join(parts)}")
    warnings.filterwarnings("ignore", "The two-point fluxes")  # which are still semi-definite
    failures = 0
    for name in arguments.parts or parts:
        (measure, passes), failed, refused = parts[name], 0, 0
        for seed in range(arguments.first, arguments.first + arguments.seeds):
            try:
                found = measure(seed)
            except cd.InputError as error:
                refused += 1
                print(f"seed {seed} is refused: {error}", flush=True)
                continue
            if not passes(found):
                failed += 1
                print(f"seed {seed}, {KINDS[seed % len(KINDS)]}: {np.array(found)}", flush=True)
        print(f"{name}: {failed} of {arguments.seeds} fail, and {refused} are refused", flush=True)
        failures += failed
    raise SystemExit(failures > 0)


if __name__ == "__main__":
    main()
