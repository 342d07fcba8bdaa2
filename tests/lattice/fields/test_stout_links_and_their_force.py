import gc
import weakref

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from denseqcd.lattice import GaugeField, InputError, Lattice
from denseqcd.lattice.fields.physics import Quarks
from denseqcd.lattice.fields.stout import StoutLinks, smeared, stout_links
from support import improved, twins
from support.fields import INSTRUCTION_SETS, assert_close, random_field, rank_grids


def smear(field, steps, rho):
    return smeared(field, Quarks(kappa=0.1, stout_steps=steps, stout_rho=rho))


def thin_force(field, force, steps, rho):
    """From and to plain arrays [t, z, y, x, mu, a] over the whole lattice."""
    layout, lattice = field.packed.layout, field.lattice
    momenta = layout.pack(np.ones_like(force[lattice.block]))
    StoutLinks(field.packed, steps, rho).add_force(momenta, layout.pack(force[lattice.block]))
    assert not momenta.swapaxes(1, 2)[layout.sites < 0].any()
    return lattice.gather(layout.unpack(momenta)).reshape(force.shape) - 1


def check_force(lattice, links, steps, rho):
    """Against the slope of Re tr(J U') in a random direction, where U' are the twin's smeared links."""
    rng = np.random.default_rng(5)
    source, direction = twins.gaussian(rng, *links.shape), rng.normal(size=(*links.shape[:5], 8))
    loops = improved.stout(links, steps, rho) @ source
    force = -0.5 * np.einsum("aij,...ji->...a", twins.GELL_MANN, loops).imag

    def action(step):
        return np.einsum("...ij,...ji->...", improved.stout(twins.moved(links, direction, step), steps, rho), source)

    h = 1e-4
    slope = (8 * (action(h) - action(-h)) - action(2 * h) + action(-2 * h)).real.sum() / (12 * h)
    found = thin_force(GaugeField(lattice, links[lattice.block]), force, steps, rho)
    assert np.vdot(found, direction) == pytest.approx(slope, abs=2e-10 * np.linalg.norm(found))


@pytest.mark.parametrize("isa", INSTRUCTION_SETS)
@pytest.mark.parametrize(("shape", "steps", "rho"), [("2x2x2x2", 3, 0.25), ("3x2x3x5", 2, 0.1), ("6x2x2x2", 1, 0.15)])
def test_links_and_force_equal_the_twin(isa, shape, steps, rho):
    field, links = random_field(Lattice(shape, isa=isa))
    assert_close(smear(field, steps, rho).local(), improved.stout(links, steps, rho), 1e-13)
    check_force(field.lattice, links, steps, rho)


@settings(max_examples=6)
@given(st.tuples(*[st.integers(2, 5)] * 4).filter(lambda shape: np.prod(shape) < 100))
def test_any_shape_has_the_right_force(shape):
    check_force(Lattice(shape), twins.random_links(shape), 2, 0.12)


@pytest.mark.parametrize("generator", [np.zeros(8), 1e-9 * np.arange(8), 3 * np.eye(8)[7], np.pi * np.eye(8)[2]])
def test_the_force_holds_where_z_is_zero_or_degenerate_or_largest(generator):
    lattice = Lattice("2x2x2x3")
    cold = np.asarray(GaugeField.cold(lattice))
    momenta = np.zeros((*cold.shape[:5], 8))
    momenta[0, 0, 0, 0, 3] = generator
    check_force(lattice, twins.moved(cold, momenta, 1.0), 2, 0.25)


def test_the_smeared_links_follow_the_thin_ones_and_are_shared():
    field, links = random_field(Lattice("2x2x2x3"))
    stout = stout_links(field.packed, 2, 0.1)
    first, version = stout.current(), stout.current().version
    assert smear(field, 2, 0.1).packed is first
    assert first.version == version
    momenta = np.random.default_rng(1).normal(size=(*links.shape[:5], 8))
    field.packed.move(field.packed.layout.pack(momenta), 0.3)
    assert_close(smear(field, 2, 0.1).local(), improved.stout(twins.moved(links, momenta, 0.3), 2, 0.1), 1e-13)
    assert first.version > version
    assert smear(field, 0, 0.1) is field
    assert stout_links(field.packed, 0, 0.1).current() is field.packed
    assert_close(thin_force(field, momenta, 0, 0.1), momenta, 1e-15)


def test_a_field_takes_its_smeared_links_with_it():
    gc.disable()
    try:
        field, _ = random_field(Lattice("2x2x2x2"))
        links = [weakref.ref(packed) for packed in (field.packed, smear(field, 1, 0.1).packed)]
        del field
        assert [packed() for packed in links] == [None, None]
    finally:
        gc.enable()


def test_links_outside_su3_are_refused():
    with pytest.raises(InputError, match=r"needs links in SU\(3\)"):
        smear(GaugeField(Lattice("2x2x2x2"), 1j * twins.random_links((2, 2, 2, 2))), 1, 0.1)


@pytest.mark.mpi
@pytest.mark.parametrize("shape", [(4, 4, 2, 6), (3, 5, 2, 4)])
def test_every_rank_grid_gives_the_same_bits(shape):
    force = np.random.default_rng(2).normal(size=(*shape[::-1], 4, 8))

    def results(**options):
        field, _ = random_field(Lattice(shape, reproducible=True, **options))
        return np.asarray(smear(field, 3, 0.25)), thin_force(field, force, 3, 0.25)

    serial = results(comm=MPI.COMM_SELF)
    for grid in rank_grids(shape, MPI.COMM_WORLD.size):
        for found, expected in zip(results(grid=grid), serial, strict=True):
            assert np.array_equal(found, expected)
