import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from denseqcd.lattice import GaugeField, Lattice
from support import twins
from support.fields import INSTRUCTION_SETS, assert_close, random_field, rank_grids
from support.link_loops import check_link_loops, components, matrices, random_weights
from support.outside import GAUGE_FILES, needs_gauge_files

WORLD = MPI.COMM_WORLD
every_instruction_set = pytest.mark.parametrize("isa", INSTRUCTION_SETS)
small_shape = st.tuples(*[st.integers(2, 5)] * 4) | st.tuples(*[st.sampled_from([2, 4, 6])] * 4)


def field_strength(field):
    return matrices(field.packed.layout.unpack(field.packed.field_strength()))


@every_instruction_set
@pytest.mark.parametrize("shape", ["2x2x2x2", "4x4x4x4", "6x6x2x6", "3x4x2x7"])
def test_plain_skewed_and_unequal_blocks_equal_the_twins(isa, shape):
    check_link_loops(Lattice(shape, isa=isa))


@every_instruction_set
@settings(max_examples=6)
@given(small_shape.filter(lambda shape: np.prod(shape) < 250))
def test_any_shape_equals_the_twins(isa, shape):
    check_link_loops(Lattice(shape, isa=isa))


def test_each_force_is_the_derivative_of_its_sum():
    lattice = Lattice("3x4x2x5")
    field, links = random_field(lattice)
    layout, weights = field.packed.layout, random_weights(lattice.shape)
    direction = np.random.default_rng(1).normal(size=(*links.shape[:5], 8))

    def sums(step):
        moved = GaugeField(lattice, twins.moved(links, direction, step))
        return np.array([np.vdot(weights, field_strength(moved)).real, moved.packed.rectangle_sum()])

    forces = layout.zeros(32), layout.zeros(32)
    field.packed.add_field_strength_force(forces[0], layout.pack(components(weights)))
    field.packed.add_rectangle_force(forces[1], 0, 1)
    slopes = (sums(1e-5) - sums(-1e-5)) / 2e-5
    assert [np.vdot(layout.unpack(force), direction) for force in forces] == pytest.approx(slopes, rel=1e-7)


def test_the_field_strength_is_gauge_covariant_and_the_rectangles_are_invariant():
    lattice = Lattice("3x4x2x5")
    field, links = random_field(lattice)
    g = twins.random_su3(np.random.default_rng(5), *lattice.shape[::-1])
    rotated = GaugeField(lattice, twins.gauge_transformed(links, g))
    g = g[..., None, :, :]
    assert_close(field_strength(rotated), g @ field_strength(field) @ twins.dagger(g), 1e-14)
    assert_close(rotated.packed.rectangle_sum(), field.packed.rectangle_sum(), 1e-12)


def test_the_field_strength_overwrites_a_given_field():
    packed = random_field(Lattice("3x2x2x3"))[0].packed
    out = packed.layout.zeros(54)
    out += 1
    assert packed.field_strength(out) is out
    assert np.array_equal(out, packed.field_strength())


@needs_gauge_files
def test_the_reference_values_on_the_field_of_bridge_plus_plus():
    links = np.loadtxt(GAUGE_FILES / "bridge_4x4x4x8.txt").view(complex).reshape(8, 4, 4, 4, 4, 3, 3)
    field = GaugeField(Lattice("4x4x4x8"), links)
    f = field_strength(field).reshape(512, 6, 3, 3)
    f -= np.einsum("...ii", f)[..., None, None] * np.eye(3) / 3
    traces = np.einsum("xpij,xqji->pq", f, f).real
    charge = (traces[0, 5] - traces[1, 4] + traces[2, 3]) / (4 * np.pi**2)
    assert np.trace(traces) / 512 == pytest.approx(2.0868189110977498, rel=1e-12)
    assert charge == pytest.approx(0.106302151838896, rel=1e-11)
    assert field.packed.rectangle_sum() / (36 * 512) == pytest.approx(0.3983007306308398, rel=1e-12)


# All ranks draw the same examples. Shrinking would part their ways.
@pytest.mark.mpi(min_size=2)
@every_instruction_set
@settings(max_examples=3, phases=[Phase.generate])
@given(small_shape.filter(lambda shape: np.prod(shape) < 250), st.data())
def test_any_shape_and_grid_equals_the_twins(isa, shape, data):
    if grids := rank_grids(shape, WORLD.size):
        check_link_loops(Lattice(shape, grid=data.draw(st.sampled_from(grids)), isa=isa))


@pytest.mark.mpi(min_size=2)
@every_instruction_set
@pytest.mark.parametrize(("shape", "shared"), [((4, 4, 4, 6), "1"), ((5, 3, 4, 3), "0"), ((6, 2, 6, 4), "0")])
def test_every_rank_grid_gives_the_same_bits(monkeypatch, isa, shape, shared):
    monkeypatch.setenv("DENSEQCD_SHARED_MEMORY", shared)

    def work(**place):
        lattice = Lattice(shape, isa=isa, reproducible=True, **place)
        packed = random_field(lattice)[0].packed
        momenta, tensor = packed.layout.zeros(32), packed.field_strength()
        packed.add_field_strength_force(momenta, tensor)
        packed.add_rectangle_force(momenta, 0.7, -0.3)
        return packed.rectangle_sum(), [lattice.gather(packed.layout.unpack(f)).tobytes() for f in (tensor, momenta)]

    expected = work(comm=MPI.COMM_SELF)
    for grid in rank_grids(shape, WORLD.size):
        assert work(grid=grid) == expected, grid
