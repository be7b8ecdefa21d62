"""Damaged files of every format, in a process of their own with a cap on time and memory."""

import re

from launch import ROOT, run_python


def test_each_damaged_file_gives_a_mesh_or_an_input_error(tmp_path):
    done = run_python(ROOT / "benchmarks" / "fuzz_meshes.py", "--inputs", 12, "--folder", tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    counts = re.findall(r"(\.\w+): (\d+) read, (\d+) refused", done.stdout)
    assert {suffix for suffix, _, refused in counts if int(refused)} == {
        *(".msh", ".vtk", ".vtu", ".inp", ".xdmf", ".mesh", ".med")
    }
