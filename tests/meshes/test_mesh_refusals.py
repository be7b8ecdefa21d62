"""Files that cannot be solved on end in a message, on every rank."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import (
    GROUPS,
    HALVES,
    OCC,
    SQUARE,
    TWO_SQUARES,
    assert_read_or_refused,
    by_hand,
    generate,
    write,
)

from cdmsgfem import InputError
from cdmsgfem.meshes import read_mesh

GOOD = by_hand(SQUARE, HALVES)
CUBE = [*SQUARE, *[(x, y, 1) for x, y, _ in SQUARE]]

BAD_FILES = {
    "empty": "",
    "not a Gmsh mesh": '(0 "Fluent")\n(2 3)\n',
    "format 4.0 is not": GOOD.replace("2.2", "4"),
    "format 1 is not": "$NOD\n0\n$ENDNOD\n",
    r"no \$Elements": GOOD.partition("$Elements")[0],
    r"\$Elements has no end": GOOD[:-20],
    "shorter than it declares": GOOD.replace("$Nodes\n4", "$Nodes\n4000000000000"),
    "not a comma": GOOD.replace("3 1 1 0", "3 1,5 1 0"),
    "node 7, which is not defined": by_hand(SQUARE, [(2, 0, (1, 2, 7))]),
    "node 3 is defined twice": GOOD.replace("4 0 1 0", "3 0 1 0"),
    "beyond 1e.50": GOOD.replace("3 1 1 0", "3 1e300 1 0"),
    "NaN": GOOD.replace("3 1 1 0", "3 nan 1 0"),
    "Physical Surface": by_hand(SQUARE, [(1, 1, (1, 2))]),
    "type 90 is not supported": by_hand(CUBE, [(90, 0, [1] * 40)]),
    "different orders": by_hand(CUBE, [(2, 0, (1, 2, 3)), (9, 0, range(1, 7))]),
    r"zero area .* near \(1, 0\)": by_hand([*SQUARE, (2, 0, 0)], [*HALVES, (2, 0, (1, 2, 5))]),
    "zero volume: there are 1": by_hand(CUBE, [(4, 0, (1, 2, 3, 5)), (4, 0, (1, 2, 3, 4))]),
    "repeat a node": by_hand(SQUARE, [(2, 0, (1, 2, 2))]),
    "tangled": by_hand(SQUARE, [(3, 0, (1, 2, 4, 3))]),
    "More than two cells": by_hand([*SQUARE, (2, 0, 0)], [*HALVES, (2, 0, (1, 3, 5))]),
    "lie on top of": by_hand([*SQUARE[:3], (0.9, 0.1, 0)], HALVES),
    "curved surface": by_hand([*SQUARE[:3], (0, 1e-6, 0.01)], HALVES),
}


@pytest.mark.mpi
@pytest.mark.parametrize("message", BAD_FILES)
def test_the_cause_is_named(shared_path, message):
    with pytest.raises(InputError, match=f"bad.msh.*{message}"):
        read_mesh(write(shared_path / "bad.msh", BAD_FILES[message]))


@pytest.mark.parametrize(
    "script, message",
    [
        (OCC + "Sphere(1) = {0, 0, 0, 1}; Physical Surface(1) = {1};", "curved.*Physical Volume"),
        (TWO_SQUARES + "Mesh.ElementOrder = 4;", "Mesh.ElementOrder = 1"),
    ],
)
def test_what_gmsh_makes_and_we_cannot_use(tmp_path, script, message):
    with pytest.raises(InputError, match=message):
        read_mesh(generate(tmp_path, script)[0])


@pytest.mark.mpi
def test_paths_that_are_not_meshes(shared_path):
    for path, message in [
        (shared_path / "absent.msh", "no such file"),
        (shared_path, "not a file"),
        (write(shared_path / "a.stl", "solid"), r"\.msh, \.geo or \.xdmf"),
        (None, "name of a file"),
    ]:
        with pytest.raises(InputError, match=message):
            read_mesh(path)


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_damage_never_ends_in_a_traceback(tmp_path, version, binary):
    path, _ = generate(tmp_path, TWO_SQUARES + GROUPS, MshFileVersion=version, Binary=binary)
    data = path.read_bytes()

    @settings(max_examples=60)
    @given(st.integers(0, len(data) - 2), st.sampled_from(b"\0\xff-9 \n$."))
    def damage(position, byte):
        with pytest.raises(InputError):
            read_mesh(write(path, data[:position]))
        write(path, data[:position] + bytes([byte]) + data[position + 1 :])
        assert_read_or_refused(path)

    damage()


def test_no_script_runs_in_or_beside_a_msh_file(tmp_path):
    trace = tmp_path / "trace"
    script = f'Printf("ran") > "{trace}";\n'
    with pytest.raises(InputError, match="not a Gmsh mesh"):
        read_mesh(write(tmp_path / "script.msh", script + TWO_SQUARES))
    write(tmp_path / "a.msh.opt", script)
    for text in GOOD, script + GOOD, GOOD + script:
        assert read_mesh(write(tmp_path / "a.msh", text)).summary()["cells"] == 2
    assert not trace.exists()
    read_mesh(write(tmp_path / "script.geo", script + TWO_SQUARES))
    assert trace.exists()
