"""The split of a graph into subdomains."""

import ctypes

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc

from cdmsgfem.preconditioner.decomposition import metis, partition


def grid(nx, ny):
    """The pattern of the five-point stencil."""
    paths = (sp.eye_array(n, k=-1) + sp.eye_array(n) + sp.eye_array(n, k=1) for n in (nx, ny))
    return sp.csr_array(sp.kronsum(*paths))


def assert_nearly_boxes(labels, side, boxes):
    image = labels.reshape(side, side)
    cut = np.count_nonzero(np.diff(image, axis=0)) + np.count_nonzero(np.diff(image, axis=1))
    assert cut <= 1.4 * 2 * side * (boxes - 1)
    assert np.bincount(labels) == pytest.approx([side**2 / boxes**2] * boxes**2, rel=0.1)


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("metis"), reason="PETSc lacks METIS")
def test_metis_cuts_a_grid_nearly_as_boxes_do(monkeypatch):
    monkeypatch.setattr(partition, "partition_graph", None)
    labels = partition._split(grid(120, 120), 16)
    assert_nearly_boxes(labels, 120, 4)
    assert np.array_equal(labels, partition._split(grid(120, 120), 16))


def test_without_metis_dolfinx_partitions(monkeypatch):
    monkeypatch.setattr(metis, "_k_way", lambda: None)
    assert_nearly_boxes(partition._split(grid(120, 120), 16), 120, 4)


def test_any_graph_is_split_into_as_many_parts_as_asked_and_in_silence(capfd):
    @settings(max_examples=100)
    @given(st.integers(1, 30), st.integers(1, 30), st.integers(1, 4), st.integers(0, 20), st.data())
    def check(nx, ny, pieces, lone, data):
        graph = sp.csr_array(sp.block_diag([grid(nx, ny)] * pieces + [np.eye(1)] * lone))
        count = data.draw(st.integers(1, graph.shape[0]))
        assert np.array_equal(np.unique(partition._split(graph, count)), np.arange(count))

    check()
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr() == ("", "")
