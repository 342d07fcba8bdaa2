import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from denseqcd.lattice import GaugeField, Lattice
from denseqcd.lattice.runtime import shared_memory
from denseqcd.lattice.simd.halo import Halo
from denseqcd.lattice.simd.layout import layout_for
from denseqcd.lattice.simd.stencil import stencil_for
from support.fields import (
    INSTRUCTION_SETS,
    check_fermion_kernels,
    check_gauge_kernels,
    check_improved_kernels,
    rank_grids,
)

pytestmark = pytest.mark.mpi(min_size=2)
WORLD = MPI.COMM_WORLD


def check_kernels(lattice):
    check_fermion_kernels(lattice)
    check_gauge_kernels(lattice)


@pytest.fixture(params=["one node", "two nodes", "a node each"])
def nodes(request, monkeypatch):
    """Pretend that the ranks are spread over nodes, so that some or all faces travel through MPI."""
    node = {"one node": 0, "two nodes": WORLD.rank == 0, "a node each": WORLD.rank}[request.param]
    monkeypatch.setattr(shared_memory, "node_name", lambda: f"node {node}")


@pytest.mark.parametrize("shape", [(4, 4, 4, 6), (5, 3, 4, 3)])
def test_every_rank_grid_equals_the_twins(shape):
    for grid in rank_grids(shape, WORLD.size):
        check_kernels(Lattice(shape, grid=grid))


@pytest.mark.usefixtures("nodes")
@pytest.mark.parametrize("shape", [(2, 4, 2, 6), (3, 2, 4, 3)])
def test_clover_quarks_on_stout_links_equal_the_twins(shape):
    for grid in rank_grids(shape, WORLD.size)[::2]:
        check_improved_kernels(Lattice(shape, grid=grid))


@pytest.mark.usefixtures("nodes")
@pytest.mark.parametrize("shape", [(2, 2, 2, 12), (2, 2, 6, 6), (3, 2, 5, 4)])
def test_every_route_equals_the_twins(shape):
    check_kernels(Lattice(shape))


# All ranks draw the same examples. Shrinking would part their ways.
@settings(max_examples=12, phases=[Phase.generate])
@given(st.tuples(*[st.integers(2, 5)] * 4) | st.tuples(*[st.sampled_from([2, 4, 6])] * 4), st.data())
def test_any_shape_grid_and_instruction_set_equals_the_twins(shape, data):
    if grids := rank_grids(shape, WORLD.size):
        grid, isa = data.draw(st.sampled_from(grids)), data.draw(st.sampled_from(INSTRUCTION_SETS))
        check_kernels(Lattice(shape, grid=grid, isa=isa))


def test_switching_shared_memory_off_sends_every_face_through_mpi(monkeypatch):
    monkeypatch.setenv("DENSEQCD_SHARED_MEMORY", "0")
    lattice = Lattice("2x2x2x12")
    halo = Halo(stencil_for(layout_for(lattice), "all"), 12)
    assert halo.start
    assert not halo.awaited
    check_kernels(lattice)


def test_a_rank_holds_its_block_alone_and_a_hot_start_is_the_serial_one():
    field = GaugeField.hot(Lattice("3x4x2x13"), seed=5)
    assert field.local().size <= 36 * 24 * -(-13 // WORLD.size)
    serial = GaugeField.hot(Lattice("3x4x2x13", MPI.COMM_SELF), seed=5)
    assert np.array_equal(np.asarray(field), serial.local())
