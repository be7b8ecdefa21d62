"""Meshes that the user built or moved: cells must tile their domain, and meet along whole sides."""

from itertools import permutations, product

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import GhostMode, create_unit_square

from cdmsgfem import InputError
from cdmsgfem.meshes import Domain, box, interval, rectangle
from cdmsgfem.meshes.checks import require_valid
from cdmsgfem.runtime.compat import create_mesh

pytestmark = pytest.mark.mpi
SHAPES = {"quadrilateral": 2, "triangle": 2, "hexahedron": 3, "tetrahedron": 3}


def boxes(shape, blocks, merge=True, move=lambda x: x):
    """A mesh of some blocks, each of which is given by the coordinates along its axes."""
    dim, points, cells = SHAPES[shape], [], []
    bits = np.array([corner[::-1] for corner in product((0, 1), repeat=dim)])
    pattern = [range(2**dim)]
    if shape in ("triangle", "tetrahedron"):
        pattern = [np.cumsum([0, *steps]) for steps in permutations(2 ** np.arange(dim))]
    for number, axes in enumerate(blocks):
        for index in np.ndindex(*(len(axis) - 1 for axis in axes)):
            cells += [len(points) + np.array(cell) for cell in pattern]
            for corner in bits + index:
                x = [axis[i] for axis, i in zip(axes, corner, strict=True)]
                points.append([*x, 0 if merge else number])
    points, labels = np.unique(np.array(points, float), axis=0, return_inverse=True)
    comm = MPI.COMM_WORLD
    parts = labels[np.array(cells)], move(points[:, :dim])
    shares = (np.array_split(part, comm.size)[comm.rank].copy() for part in parts)
    return create_mesh(comm, *shares, shape, repartition=False)


def in_map_coordinates(x):
    """Turned by 0.3, far from the origin, and rounded to single precision."""
    turn = np.eye(x.shape[1])
    turn[:2, :2] = [[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]]
    return (200 * x @ turn + (5e5, 4e6, 0)[: x.shape[1]]).astype(np.float32).astype(float)


MOVES = {
    "straight": lambda x: x,
    "thin": lambda x: x * (1e3, 1e3, 1e-2)[-x.shape[1] :],
    "with gaps": lambda x: x + 0.03 * np.roll(x, -1, axis=1) ** 2,
    "with overlaps": lambda x: x - 0.03 * np.roll(x, -1, axis=1) ** 2,
    "on a map": in_map_coordinates,
}


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("shape", SHAPES)
def test_hanging_nodes_are_refused_and_a_crack_is_not(shape, move):
    coarse, fine = [[0, 1, 2]] * (SHAPES[shape] - 1), [[0, 0.5, 1, 1.5, 2]] * (SHAPES[shape] - 1)
    left = [[-2, -1, 0], *coarse]
    for merge in True, False:
        require_valid(boxes(shape, [left, [[0, 1, 2], *coarse]], merge, MOVES[move]))
        with pytest.raises(InputError, match="not conforming.*hanging nodes"):
            require_valid(boxes(shape, [left, [[0, 0.5, 1], *fine]], merge, MOVES[move]))


@pytest.mark.parametrize("shape", SHAPES)
def test_columns_must_share_their_sides(shape):
    def columns(step, gap=0):
        depth, layers = [[0, 1]] * (SHAPES[shape] - 2), np.arange(3)
        return [[[i, i + 1 - gap], *depth, layers + step * i] for i in range(4)]

    for step in 0.1, 0.5, 1.9:
        with pytest.raises(InputError, match=r"staggered columns.* is at \([123], "):
            require_valid(boxes(shape, columns(step)))
    require_valid(boxes(shape, columns(0.5, gap=0.01)))
    require_valid(boxes(shape, columns(0)))
    if shape in ("quadrilateral", "hexahedron"):
        with pytest.raises(InputError, match="8 of its 8 cells .* own copies of the nodes"):
            require_valid(boxes(shape, columns(0), merge=False))


@pytest.mark.parametrize(
    "thickness, message",
    [
        ([10, 10, 1e-3, 1e-3, 10], None),
        ([0, 10, 10, 10, 0], None),
        ([10, 10, -2, -2, 10], r"tangled.*there are 2, one near \([13].5, "),
        ([10, 10, 10, 10, -0.1], "tangled"),
        ([10, 10, 0, 0, 10], r"zero area.*near \(2.5, 0\)"),
        ([10, 10, 0, 10, 10], "share a side of zero size"),
        ([10, 10, np.nan, 10, 10], "NaN"),
    ],
)
def test_a_layer_may_thin_out_but_not_cross(thickness, message):
    mesh = rectangle(4, 1, corners=((0, 0), (4, 1))).mesh
    x = mesh.geometry.x
    x[:, 1] *= np.take(thickness, np.rint(x[:, 0]).astype(int))
    if message is None:
        require_valid(mesh)
    else:
        with pytest.raises(InputError, match=message):
            require_valid(mesh)


@pytest.mark.parametrize("shape", ["interval", *SHAPES, "without ghosts"])
def test_a_mesh_that_is_folded_back_is_refused(shape):
    if shape == "without ghosts":
        mesh = create_unit_square(MPI.COMM_WORLD, 4, 4, ghost_mode=GhostMode.none)
    elif shape == "interval":
        mesh = interval(4).mesh
    else:
        mesh = (rectangle if SHAPES[shape] == 2 else box)(4, cell=shape).mesh
    x, first = mesh.geometry.x, require_valid(mesh)
    assert require_valid(mesh) == first
    x[:, 0] *= -1
    versions = mesh.comm.allgather(require_valid(mesh))
    assert len(set(versions)) == 1 and versions[0] != first
    x[:, 0] = abs(x[:, 0] + 0.5)
    for _ in range(2):
        with pytest.raises(InputError, match="on top of a neighbour"):
            require_valid(mesh)


def test_ranks_must_agree_on_a_node():
    mesh = rectangle(4).mesh
    mesh.geometry.x[:, 0] += 0.01 * mesh.comm.rank
    if mesh.comm.size == 1:
        pytest.skip("needs two ranks")
    with pytest.raises(InputError, match="two ranks put at different places"):
        require_valid(mesh)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_part_that_lies_inside_another_is_refused(shape):
    outer, inner = ([axis] * SHAPES[shape] for axis in (range(5), [2.1, 2.4]))
    with pytest.raises(InputError, match=r"overlap others.*near \(2\."):
        require_valid(boxes(shape, [outer, inner]))


def test_a_moved_mesh_has_no_stale_summary():
    domain = rectangle(4)
    assert domain.summary()["measure"] == pytest.approx(1)
    domain.mesh.geometry.x[:] *= 3
    if domain.mesh.comm.rank == 0:  # alone, so it must not communicate
        expected = 9 if domain.mesh.comm.size == 1 else np.nan
        assert domain.summary()["measure"] == pytest.approx(expected, nan_ok=True)
        assert "16" in str(domain)
    summary = Domain.of(domain).summary()
    assert (summary["measure"], summary["boundaries"][0]["measure"]) == pytest.approx((9, 3))


@pytest.mark.parametrize("seed", range(12))
def test_ugly_but_valid_meshes_are_accepted(seed):
    """Graded columns, under layers that are steep, warped, and from 1 mm to 10 m thick."""
    rng, shape = np.random.default_rng(seed), list(SHAPES)[seed % 4]
    dim, layers = SHAPES[shape], rng.integers(1, 4)
    counts = (*[5] * (dim - 1), layers)
    mesh = (rectangle if dim == 2 else box)(*counts, corners=([0] * dim, counts), cell=shape).mesh
    x = mesh.geometry.x
    index = np.rint(x[:, :dim]).astype(int).T
    surfaces = np.cumsum(10 ** rng.uniform(-3, 1, np.add(counts, 1)), axis=-1)
    lines = np.cumsum(10 ** rng.uniform(0, 2, 6))
    x[:, : dim - 1] = lines[index[:-1]].T
    x[:, dim - 1] = surfaces[tuple(index)] + rng.uniform(-1, 1) * x[:, 0]
    x[:, :2] += rng.choice([0, 5e6])
    require_valid(mesh)
