"""Exact measurements with a clover term and stout links against dense matrices, and stochastic ones against those."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from denseqcd.lattice import GaugeField, InputError, Lattice, WilsonOperator
from denseqcd.lattice.fields.packed_links import PackedLinks
from denseqcd.lattice.fields.physics import Quarks
from denseqcd.solvers import measure
from denseqcd.solvers.determinants import reduction
from denseqcd.solvers.determinants.time_slices import cut_into_slices
from denseqcd.solvers.observables.control_variate import ControlVariate
from support import improved, twins
from support.dense_quarks import TRACES, assert_row_is, dense_observables, on_one_rank, smooth_links
from support.fields import assert_close, rank_grids

BOTH = {"csw": 1.4, "stout_steps": 2, "stout_rho": 0.12}
SOURCES = [{}, {"pion_source": 0.05}, {"pion_source": 0.05, "pion_source_on": "even"}]
each_source = pytest.mark.parametrize("source", SOURCES, ids=["none", "all", "even"])


def check_against_dense(links, kappa, mu, **options):
    table = measure(on_one_rank(links), kappa, mu, method="exact", **options)
    loop = twins.polyakov_loop(links)
    unsmeared = {"plaquette": twins.plaquette(links), "polyakov_re": loop.real, "polyakov_im": loop.imag}
    assert_row_is(table, dense_observables(links, kappa, mu, **options) | unsmeared)


@settings(max_examples=12)
@given(
    shape=st.sampled_from([(2, 2, 2, 2), (2, 2, 2, 3), (3, 2, 2, 2), (2, 3, 2, 3), (2, 2, 3, 2), (2, 2, 2, 5)]),
    kappa=st.floats(0, 0.17),
    mu=st.floats(-3, 3),
    csw=st.sampled_from([1.0, 0.0, 2.3]),
    stout_steps=st.integers(0, 2),
    pion_source=st.sampled_from([0.0, 0.02]),
    boundary=st.tuples(*[st.sampled_from([-1, 1])] * 4),
)
def test_any_shape_and_couplings(shape, kappa, mu, **options):
    check_against_dense(twins.random_links(shape), kappa, mu, **options)


@pytest.mark.parametrize(
    ("shape", "mu", "source"),
    [
        ((3, 3, 3, 2), 0.8, SOURCES[0]),
        ((2, 2, 2, 3), 9.0, SOURCES[0]),
        ((3, 2, 2, 3), -5.0, SOURCES[1]),
        ((4, 2, 2, 2), 1.2, SOURCES[2]),
        ((2, 2, 2, 6), -0.7, SOURCES[2]),
        ((2, 2, 2, 4), 5.0, SOURCES[2]),
    ],
)
def test_both_improvements_with_each_source_and_at_large_mu(shape, mu, source):
    check_against_dense(twins.random_links(shape), 0.14, mu, boundary=(-1, 1, -1, 1), **BOTH, **source)


@each_source
def test_static_quarks_on_stout_links(source):
    check_against_dense(twins.random_links((2, 2, 2, 4)), 0.15, 1.1, kappa_spatial=0, stout_steps=2, **source)


@pytest.mark.parametrize("growth", [1000.0, 0.0])
def test_a_negative_determinant_of_the_spatial_block_keeps_its_sign(growth):
    links, kappa, csw = twins.random_links((2, 2, 2, 4), seed=1), 0.19, 4.0
    quarks = Quarks(kappa=kappa, kappa_spatial=kappa, csw=csw)
    slices, closing = cut_into_slices(links, quarks, improved.field_strength(links))
    assert sum(part.log_det_w.imag > 0 for part in slices) % 2
    log_det, _ = reduction.Reduction(slices, closing, kappa).attempt(0.4, 1e30 * growth)
    sign, log_abs_det = np.linalg.slogdet(improved.dense_dirac(links, kappa, 0.4, csw=csw))
    assert np.exp(log_det - log_abs_det) == pytest.approx(sign, abs=1e-4)


@pytest.mark.parametrize(("nt", "mu"), [(12, 1.0), *(pytest.param(32, mu, marks=pytest.mark.slow) for mu in (0, 3))])
def test_long_time_extents_near_the_critical_kappa(nt, mu):
    check_against_dense(smooth_links((2, 2, 2, nt), 0.7), 0.14, mu, csw=1.9)


def test_one_spectrum_gives_the_determinants_at_many_mu(monkeypatch):
    links, mus = twins.random_links((2, 2, 3, 3)), np.linspace(-2, 3, 41)
    calls, evaluate = [], reduction.Reduction.evaluate
    monkeypatch.setattr(reduction.Reduction, "evaluate", lambda *a: calls.append(1) or evaluate(*a))
    table = measure(on_one_rank(links), 0.14, mus, determinant_only=True, **BOTH)
    assert len(calls) <= 4
    for row in (5, 23, 37):
        dense = dense_observables(links, 0.14, mus[row], **BOTH)
        assert_row_is(table, {name: dense[name] for name in ("log_abs_det", "det_phase", *TRACES[:2])}, row=row)


def test_the_weight_with_the_source_on_even_sites_has_the_determinant_of_the_odd_sites():
    links, step, volume = twins.random_links((2, 2, 2, 4)), 1e-5, 32
    odd = np.eye(12) + improved.clover_term(links, 0.14, 1.9)[~twins.even_sites((2, 2, 2, 4))]

    def log_weight(mu, source):
        m = improved.dense_schur(links, 0.14, mu, csw=1.9)
        normal = twins.dagger(m) @ m + 4 * source**2 * np.eye(len(m))
        return (2 * np.linalg.slogdet(odd)[1].sum() + np.linalg.slogdet(normal)[1]) / volume

    expected = {
        "log_abs_det": volume * log_weight(1, 0) / 2,
        "log_source_weight": volume * (log_weight(1, 0) - log_weight(1, 0.1)),
        "isospin_density": (log_weight(1 + step, 0.1) - log_weight(1 - step, 0.1)) / (2 * step),
        "pion_condensate": (log_weight(1, 0.1 + step) - log_weight(1, 0.1 - step)) / (2 * step),
    }
    assert_row_is(measure(on_one_rank(links), 0.14, 1, csw=1.9, pion_source=0.1, pion_source_on="even"), expected, 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"csw": "auto"}, "csw = auto needs beta"), ({"csw": 1, "kappa_spatial": 0}, "kappa_spatial")],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        measure(on_one_rank(twins.random_links((2, 2, 2, 2))), 0.1, **options)


@pytest.mark.parametrize(("nt", "mu"), [(2, 0.3), (3, -2.0), (4, 2.0)])
def test_the_control_variate_has_exactly_the_traces_that_it_states(nt, mu):
    """Its series may wind round the lattice on both sides of the clover term."""
    quarks, shape = Quarks(kappa=0.14, kappa_spatial=0.14, mu=mu, **BOTH), (nt, 2, 2, 2, 4, 3)
    control = ControlVariate(WilsonOperator.of(on_one_rank(twins.random_links((2, 2, 2, nt))), quarks), quarks)
    images = np.array([control.apply(unit.reshape(shape)) for unit in np.eye(12, math.prod(shape), dtype=complex)])
    for block, stated in ((images, control.trace), (np.array([*map(control.time_hop, images)]), control.hop_trace)):
        assert_close(block.reshape(12, -1).diagonal().reshape(2, 6).sum(axis=1) + 1, stated + 1, 1e-13)


@pytest.mark.parametrize(
    ("shape", "mu", "source", "sites"),
    [((2, 2, 2, 4), 0.6, 0.3, "even"), ((2, 2, 2, 2), -2.4, 0.1, "all"), ((3, 2, 2, 3), 1.9, 0.2, "all")],
)
def test_stochastic_estimates_agree_with_exact_values_within_their_errors(shape, mu, source, sites):
    field, options = on_one_rank(twins.random_links(shape)), {"pion_source": source, "pion_source_on": sites, **BOTH}
    exact = measure(field, 0.13, mu, **options)
    noisy = measure(field, 0.13, mu, method="stochastic", noise_vectors=150, **options)
    for name in (*TRACES, *(f"{name}_no_source" for name in TRACES), "pion_condensate"):
        assert 0 < noisy[f"{name}_err"][0] < 0.1
        assert abs(noisy[name] - exact[name])[0] < 4 * noisy[f"{name}_err"][0], name


def test_a_measurement_smears_once(monkeypatch):
    field, steps, move = on_one_rank(twins.random_links((2, 2, 2, 4))), [], PackedLinks.move
    monkeypatch.setattr(PackedLinks, "move", lambda *a: steps.append(1) or move(*a))
    measure(field, 0.13, [0.2, 0.4], method="stochastic", noise_vectors=3, stout_steps=2, **SOURCES[2])
    assert len(steps) == 2


@pytest.mark.mpi
def test_every_rank_grid_gives_the_values_of_one_rank():
    shape, options = (2, 2, 2, 6), {"pion_source": 0.3, "pion_source_on": "even", **BOTH}
    links = twins.random_links(shape)

    def tables(field):
        noisy = measure(field, 0.1, 2.2, method="stochastic", noise_vectors=3, no_source_columns="skip", **options)
        return noisy, measure(field, 0.1, [0.4, 2.2], **options)

    noisy, exact = tables(on_one_rank(links))
    for grid in rank_grids(shape, MPI.COMM_WORLD.size)[:2]:
        lattice = Lattice(shape, grid=grid)
        shared = tables(GaugeField(lattice, links[lattice.block]))
        for name in (*TRACES, "pion_condensate"):
            np.testing.assert_allclose(shared[0][name], noisy[name], rtol=1e-8, atol=1e-9, err_msg=name)
            assert shared[1][name].tolist() == exact[name].tolist(), name
