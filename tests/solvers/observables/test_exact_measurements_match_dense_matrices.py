import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from denseqcd.lattice import InputError, RunError, read_gauge
from denseqcd.lattice.fields.physics import Quarks
from denseqcd.solvers import measure
from denseqcd.solvers.determinants import reduction
from denseqcd.solvers.determinants.time_slices import cut_into_slices
from denseqcd.solvers.observables import exact
from denseqcd.solvers.observables.columns import Request
from support import twins
from support.dense_quarks import TRACES, assert_row_is, dense_observables, on_one_rank, smooth_links
from support.outside import GAUGE_FILES, needs_gauge_files

ANTIPERIODIC = (1, 1, 1, -1)


def check_against_dense(links, kappa, mu, **options):
    table = measure(on_one_rank(links), kappa, mu, method="exact", **options)
    assert_row_is(table, dense_observables(links, kappa, mu, **options))
    assert -math.pi < table["det_phase"][0] <= math.pi


# file, kappa, mu, log_abs_det, det_phase and TRACES, from dense inverses that were made apart from this project
REFERENCE = """
random_3x4x2x5.nersc 0.15 0 -45.87729933936 0 0 -0.005372812217551 0 24.73006817315 0
random_3x4x2x5.nersc 0.15 0.6 -32.34658162883 -0.161335051371 0.8034123155273 -0.0007036214394152
    0.04129729895833 23.98900245137 2.439800169545
random_3x4x2x5.nersc 0.175 1.1 44.63561061864 -0.2433975566941 4.73145806168 -0.01234558290756
    0.1052480934583 21.76712415633 10.66130735859
random_3x4x2x5.nersc 0.15 3 1216.604851322 0.0003352615303242 11.99827359872 -2.787772756965e-05
    7.946308306838e-07 15.48418440442 15.48176496408
ildg_64_cl2qcd_4x4x4x4.lime 0.15 0 35.96805325121 0 0 0.07377736913337 0 22.46199973739 0
ildg_64_cl2qcd_4x4x4x4.lime 0.15 0.6 30.64153468315 0.2306555319387 -0.2020909132881 0.3826865199552
    0.05763358340715 22.56489412371 -0.4054774882119
ildg_64_cl2qcd_4x4x4x4.lime 0.15 1.3 99.89688162428 0.689688109079 4.556998503146 0.2549982625041
    14.52721100771 19.1214029702 7.390808670565
"""


@needs_gauge_files
@pytest.mark.parametrize("row", np.reshape(REFERENCE.split(), (-1, 10)).tolist(), ids=lambda row: "-".join(row[:3]))
def test_reference_values_on_public_fields(row):
    kappa, mu, *values = map(float, row[1:])
    table = measure(read_gauge(GAUGE_FILES / row[0]), kappa, mu)
    assert_row_is(table, dict(zip(["log_abs_det", "det_phase", *TRACES], values, strict=True)))


@settings(max_examples=10)
@given(
    shape=st.sampled_from([(2, 2, 2, 2), (2, 2, 2, 3), (3, 2, 2, 2), (2, 3, 2, 3), (2, 2, 3, 2), (2, 2, 2, 5)]),
    kappa=st.floats(0, 0.2),
    kappa_spatial=st.sampled_from([None, 0.0, 0.11]),
    mu=st.floats(-3, 3),
    pion_source=st.sampled_from([0.0, 0.02, 0.7]),
    boundary=st.tuples(*[st.sampled_from([-1, 1])] * 4),
)
def test_any_shape_and_couplings(shape, kappa, mu, **options):
    check_against_dense(twins.random_links(shape), kappa, mu, **options)


@pytest.mark.parametrize(
    ("shape", "kappa", "kappa_spatial", "mu", "pion_source"),
    [
        ((2, 2, 3, 2), 0.15, None, -1.2, 0.05),
        ((3, 2, 2, 3), 0.15, None, 0.8, 0.05),
        ((2, 2, 2, 5), 0.15, None, 1.2, 0.3),
        ((2, 2, 2, 3), 0, 0.12, 1.0, 0.1),
        ((2, 2, 2, 3), 1e-5, None, 11.0, 0),
        ((2, 3, 2, 3), 0.15, 0, 1.2, 0.05),
        ((2, 2, 2, 2), 0.15, 0, -1.4, 0),
    ],
)
def test_short_lattices_static_quarks_and_pion_sources(shape, kappa, kappa_spatial, mu, pion_source):
    check_against_dense(twins.random_links(shape), kappa, mu, kappa_spatial=kappa_spatial, pion_source=pion_source)


@settings(max_examples=8)
@given(
    shape=st.sampled_from([(2, 2, 2, 2), (2, 2, 2, 4), (4, 2, 2, 2), (2, 2, 4, 2)]),
    kappa=st.floats(0, 0.2),
    kappa_spatial=st.sampled_from([None, 0.0, 0.11]),
    mu=st.floats(-3, 3),
    pion_source=st.sampled_from([0.02, 0.7]),
    boundary=st.tuples(*[st.sampled_from([-1, 1])] * 4),
)
def test_any_even_shape_with_the_source_on_even_sites(shape, kappa, mu, **options):
    check_against_dense(twins.random_links(shape), kappa, mu, pion_source_on="even", **options)


@pytest.mark.parametrize(
    ("nt", "kappa_spatial", "mu", "sites"),
    [(2, None, 1.2, "even"), (6, None, -1.2, "even"), (4, 0, 1.3, "even"), (4, None, 5, "even"), (9, None, 1, "all")],
)
def test_rings_of_any_length_with_a_source(nt, kappa_spatial, mu, sites):
    options = {"kappa_spatial": kappa_spatial, "pion_source": 0.05, "pion_source_on": sites}
    check_against_dense(twins.random_links((2, 2, 2, nt)), 0.15, mu, **options)


def test_the_source_on_even_sites_says_where_it_runs_out_of_digits():
    links, source = twins.random_links((2, 2, 2, 4)), {"pion_source": 0.05, "pion_source_on": "even"}
    field = on_one_rank(links)
    # HMC ends at this μ. The method promises 1e-8 for whatever it does not refuse.
    assert_row_is(measure(field, 0.15, 6.9, **source), dense_observables(links, 0.15, 6.9, **source), 1e-8)
    with pytest.raises(RunError, match=r"exp\|mu\| = 4.88e\+04 is too large"):
        measure(field, 0.15, 12, **source)


@pytest.mark.parametrize(
    ("nt", "roughness", "kappa"),
    [(2, 0, 1 / 6), (3, 0, 1 / 6), (2, 1e-6, 1 / 6), (3, 0.05, 1 / 6), (2, 0, 0.1665), (4, 0, 0.2), (4, 0.4, 0.2)],
)
def test_a_singular_spatial_block_does_no_harm(nt, roughness, kappa):
    check_against_dense(smooth_links((2, 2, 2, nt), roughness), kappa, 1.3)


def test_without_hops_the_condensate_is_24_and_all_else_vanishes():
    table = measure(on_one_rank(twins.random_links((3, 2, 2, 3))), 0, 0.7)
    assert_row_is(table, dict.fromkeys(["log_abs_det", "det_phase", *TRACES], 0) | {"condensate": 24}, 1e-14)


@pytest.mark.parametrize(("kappa", "mu"), [(0.15, 0), (0.2, 1.3), (0.2, 3), (0.12, -3)])
def test_free_quarks_on_32_time_slices(kappa, mu):
    shape = (2, 2, 2, 32)
    links = twins.gauge_transformed(smooth_links(shape, 0), twins.random_su3(np.random.default_rng(1), *shape[::-1]))
    p = np.indices(shape).reshape(4, -1).T * 2 * np.pi / shape + [0, 0, 0, np.pi / 32 - 1j * mu]
    mass = 1 - 2 * kappa * np.cos(p).sum(axis=1)
    square = mass**2 + 4 * kappa**2 * (np.sin(p) ** 2).sum(axis=1)
    slope = -4j * kappa * np.sin(p[:, 3]) * (mass + 2 * kappa * np.cos(p[:, 3]))  # of `square` in μ
    expected = {
        "log_abs_det": 6 * np.log(abs(square)).sum(),
        "det_phase": 0,
        "isospin_density": 12 * (slope / square).mean().real,
        "isospin_density_local_variance": 0,
        "condensate": 24 * (mass / square).mean().real,
    }
    assert_row_is(measure(on_one_rank(links), kappa, mu), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("kappa", "mu"), [(0.15, 0), (0.2, 1.3), (0.2, 3)])
def test_a_dense_inverse_on_32_time_slices(kappa, mu):
    check_against_dense(smooth_links((2, 2, 2, 32), 0.7), kappa, mu)


def decomposed(links, kappa):
    return reduction.Reduction(*cut_into_slices(links, Quarks(kappa=kappa, kappa_spatial=kappa)), kappa)


@pytest.mark.parametrize("growths", [reduction.growths(32), (0,)])
def test_every_time_slice_has_the_same_charge(growths, monkeypatch):
    monkeypatch.setattr(reduction, "growths", lambda nt: growths)
    _, traces = decomposed(twins.random_links((2, 2, 2, 32)), 0.175).evaluate(1.1)
    charges = traces.charges()
    assert abs(charges[0]) > 1
    assert np.ptp(traces.density.real, axis=0).max() > 1e-3
    assert np.abs(charges - charges[0]).max() < 1e-10


def test_lost_digits_are_noticed_and_won_back(monkeypatch):
    links, kappa = smooth_links((2, 2, 2, 16), 0.3), 0.165
    right = measure(on_one_rank(links), kappa, 1.0)
    assert abs(decomposed(links, kappa).attempt(1.0, 1e30)[0].real - right["log_abs_det"][0]) > 1e-8
    monkeypatch.setattr(reduction, "growths", lambda nt: (1e30, 0))
    assert_row_is(measure(on_one_rank(links), kappa, 1.0), {name: right[name][0] for name in ["log_abs_det", *TRACES]})
    monkeypatch.setattr(reduction, "growths", lambda nt: (1e30,))
    with pytest.raises(RunError, match="singular"):
        measure(on_one_rank(links), kappa, 1.0)


@pytest.mark.parametrize(("kappa", "kappa_spatial"), [(0.125, 0.125), (0.125 + 1e-13, 0.125), (0.5, 0)])
@pytest.mark.parametrize("nt", [2, 4])
def test_a_zero_mode_is_an_error(kappa, kappa_spatial, nt):
    field = on_one_rank(smooth_links((2, 2, 2, nt), 0))
    with pytest.raises(RunError, match=r"at mu = 0\.0 is singular"):
        measure(field, kappa, kappa_spatial=kappa_spatial, boundary=(1, 1, 1, 1))
    with pytest.raises(RunError, match=r"at mu = 0\.0 is singular"):
        mus = np.arange(-3, 12) / 10
        measure(field, kappa, mus, kappa_spatial=kappa_spatial, boundary=(1, 1, 1, 1), determinant_only=True)


def test_a_small_eigenvalue_is_no_error():
    """At rest, a free quark of mass m > 0 has a zero mode at μ = ln(1 + m)."""
    links, options = smooth_links((2, 2, 2, 3), 0), {"boundary": (1, 1, 1, 1)}
    mu = math.log(2) + 1e-6
    table, expected = measure(on_one_rank(links), 0.1, mu, **options), dense_observables(links, 0.1, mu, **options)
    assert expected["isospin_density"] > 1e5
    for name in ("log_abs_det", "isospin_density", "condensate"):
        assert table[name][0] == pytest.approx(expected[name], rel=1e-8)


@pytest.mark.parametrize(
    ("shape", "kappa_spatial", "mus"),
    [((2, 2, 3, 3), None, (-2, 3, 41)), ((2, 2, 2, 16), None, (0.2, 2.0, 41)), ((2, 2, 2, 4), 0, (0, 2, 21))],
)
def test_one_spectrum_gives_determinants_and_densities_at_many_mu(shape, kappa_spatial, mus, monkeypatch):
    field, mus = on_one_rank(twins.random_links(shape)), np.linspace(*mus)[::-1]
    direct = measure(field, 0.17, mus[3::7], kappa_spatial=kappa_spatial)
    calls, evaluate = [], reduction.Reduction.evaluate
    monkeypatch.setattr(reduction.Reduction, "evaluate", lambda *a: calls.append(1) or evaluate(*a))
    table = measure(field, 0.17, mus, kappa_spatial=kappa_spatial, determinant_only=True)
    assert len(calls) <= 4
    assert table["mu"].tolist() == mus.tolist()
    assert np.isnan([table["condensate"], table["condensate_err"]]).all()
    for index in range(len(direct["mu"])):
        names = ("log_abs_det", "det_phase", "isospin_density", "quark_density_im")
        assert_row_is(table, {name: direct[name][index] for name in names}, row=3 + 7 * index)


@pytest.mark.parametrize("kappa_spatial", [None, 0])
@pytest.mark.parametrize(("sites", "build", "factor"), [("all", twins.dense_wilson, 1), ("even", twins.dense_schur, 2)])
def test_density_and_pion_condensate_are_derivatives_of_the_weight_with_the_source(sites, build, factor, kappa_spatial):
    links, step, volume = twins.random_links((2, 2, 2, 4)), 1e-5, 32

    def log_weight(mu, source):
        m = build(links, 0.16, mu, kappa_spatial)
        return np.linalg.slogdet(twins.dagger(m) @ m + (factor * source) ** 2 * np.eye(len(m)))[1] / volume

    expected = {
        "log_source_weight": volume * (log_weight(1, 0) - log_weight(1, 0.1)),
        "isospin_density": (log_weight(1 + step, 0.1) - log_weight(1 - step, 0.1)) / (2 * step),
        "pion_condensate": (log_weight(1, 0.1 + step) - log_weight(1, 0.1 - step)) / (2 * step),
    }
    table = measure(on_one_rank(links), 0.16, 1, kappa_spatial=kappa_spatial, pion_source=0.1, pion_source_on=sites)
    assert_row_is(table, expected, 1e-6)


@pytest.mark.parametrize(
    ("shape", "kappa", "kappa_spatial", "source", "sites", "action"),
    [
        ((3, 3, 2, 8), 0, 0.1, 0, "all", {}),
        ((3, 3, 2, 2), 0, 0.1, 0, "all", {}),
        ((3, 3, 2, 4), 0.1, 0.1, 0.1, "all", {}),
        ((4, 2, 2, 4), 0.1, 0.1, 0.1, "even", {}),
        ((8, 8, 8, 4), 0.1, 0, 0.1, "all", {}),
        ((8, 8, 8, 4), 0.1, 0, 0.1, "even", {}),
        ((3, 3, 2, 8), 1e-4, 1e-4, 0, "all", {"csw": 1}),
        ((3, 3, 2, 4), 0.1, 0.1, 0.1, "all", {"csw": 1}),
        ((4, 2, 2, 4), 0.1, 0.1, 0.1, "even", {"csw": 1}),
        ((8, 8, 8, 4), 0.1, 0, 0.1, "all", {"stout_steps": 1}),
    ],
)
def test_the_memory_estimate_is_a_fair_upper_bound(shape, kappa, kappa_spatial, source, sites, action):
    field = on_one_rank(twins.random_links(shape))
    couplings = action | {"kappa_spatial": kappa_spatial, "pion_source": source, "pion_source_on": sites}
    tracemalloc.start()
    try:
        measure(field, kappa, 1.0, **couplings)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= exact.memory_needed(shape, Request(kappa=kappa, **couplings)) <= 2 * peak


def test_too_large_a_lattice_is_refused_with_a_way_out(monkeypatch):
    monkeypatch.setattr(exact, "available_memory", lambda: 10**8)
    with pytest.raises(InputError, match=r"4x4x4x4 needs up to \d+ MB.*100 MB; use the stochastic method"):
        measure(on_one_rank(twins.random_links((4, 4, 4, 4))), 0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mu": []}, "empty"),
        ({"mu": [0, math.nan]}, "mu must be a finite"),
        ({"mu": "0.5"}, "mu must be a finite"),
        ({"method": "dense"}, "method must be one of"),
        ({"method": "stochastic", "determinant_only": True}, "cannot give the determinant"),
        ({"noise_vectors": 2}, "at least 3"),
        ({"pion_source": -1}, "not be negative"),
        ({"pion_source_on": "odd"}, "one of all, even"),
        ({"boundary": (1, 1, 1, 0)}, "four signs"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        measure(on_one_rank(twins.random_links((2, 2, 2, 2))), 0.1, **options)
