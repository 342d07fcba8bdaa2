"""The correlators against dense inverses, with every γ matrix and every contraction written out."""

import itertools
from functools import partial

import numpy as np
import pytest

from denseqcd.lattice import GaugeField, InputError, Lattice
from denseqcd.lattice.fields.correlators import CORRELATORS
from denseqcd.lattice.geometry.noise import Noise
from denseqcd.solvers import hadron_correlator, pion_correlator
from denseqcd.solvers.observables.hadrons import contractions, correlators
from denseqcd.solvers.observables.hadrons.sources import Sources
from support import improved, twins
from support.dense_quarks import on_one_rank, smooth_links
from support.fields import rank_grids
from support.twins import GAMMA, GAMMA5

ANTIPERIODIC = (1, 1, 1, -1)
ONE_BY_ONE = ["einsum_path", (0, 1), (0, 2), (0, 1)]
EPSILON = np.array([np.linalg.det(np.eye(3)[list(rows)]) for rows in np.ndindex(3, 3, 3)]).reshape(3, 3, 3)
C_GAMMA5 = GAMMA[1] @ GAMMA[3] @ GAMMA5
# N_s = Σ NUCLEON[s, i, j, k] u_i d_j u_k, where i, j and k are spin and colour.
NUCLEON = np.einsum("abc,xy,sz->sxaybzc", EPSILON, C_GAMMA5, np.eye(4)).reshape(4, 12, 12, 12)


def spin(matrix):
    return np.kron(matrix, np.eye(3))


def inverses(links, kappa, mu, boundary=ANTIPERIODIC, dense=twins.dense_wilson):
    """For u and d, as [site, 12, site, 12]."""
    n = links[..., 0, 0, 0].size
    return [np.linalg.inv(dense(links, kappa, m, boundary=boundary)).reshape(n, 12, n, 12) for m in (mu, -mu)]


def wick_sums(u, d, shape, site, boundary=ANTIPERIODIC):
    """The mesons take the d quark from the sink back to the source, so they do not rely on D† = γ5 D γ5."""
    origin = np.ravel_multi_index(site, shape, order="F")
    forth, back, down = u[:, :, origin], d[origin].transpose(1, 0, 2), d[:, :, origin]

    def meson(sink, source):
        return np.einsum("xii->x", spin(sink) @ forth @ spin(source) @ back)

    source = np.einsum("sijk,xil,xjm,xkn->xslmn", NUCLEON, forth, down, forth, optimize=ONE_BY_ONE)
    nucleon = np.einsum("xslmn,slmn->xs", source - source.swapaxes(2, 4), NUCLEON.conj())
    # From the source, a quark reaches a site with a smaller coordinate across the boundary.
    for x, x0, n, sign, axis in zip(np.indices(shape[::-1])[::-1], site, shape, boundary, "xyzt", strict=True):
        phase = np.exp(-1j * np.pi * ((x - x0) % n) / n) if sign < 0 and axis != "t" else 1
        nucleon = nucleon * (np.where(x < x0, sign, 1) * phase).reshape(-1, 1)
    densities = {
        "pion_correlator": meson(GAMMA5, GAMMA5),
        "rho_correlator": sum(meson(gamma, gamma) for gamma in GAMMA[:3]) / 3,
        "axial_correlator": meson(GAMMA5 @ GAMMA[3], GAMMA5),
        "nucleon_correlator": nucleon @ np.diag(np.eye(4) + GAMMA[3]) / 2,
        "partner_correlator": -nucleon @ np.diag(np.eye(4) - GAMMA[3]) / 2,
    }
    return {name: np.roll(v.reshape(shape[3], -1).sum(axis=1).real, -site[3]) for name, v in densities.items()}


def assert_same(table, expected, tolerance=1e-8):
    for name in CORRELATORS:
        scale = np.abs(expected["pion_correlator"]) ** (1.5 if name[:3] in ("nuc", "par") else 1)
        np.testing.assert_allclose(table[name] / scale, expected[name] / scale, atol=tolerance, rtol=0, err_msg=name)


def test_the_charge_conjugation_of_these_tests():
    c = C_GAMMA5 @ GAMMA5
    np.testing.assert_allclose(c @ GAMMA @ np.linalg.inv(c), -GAMMA.swapaxes(1, 2), atol=1e-15)


@pytest.mark.parametrize(
    ("shape", "mu", "site", "boundary"),
    [
        ((2, 2, 2, 4), 0, (0, 0, 0, 0), ANTIPERIODIC),
        ((3, 2, 2, 5), 0.4, (2, 1, 0, 3), ANTIPERIODIC),
        ((2, 2, 2, 4), -0.3, (1, 0, 1, 2), (1, 1, 1, 1)),
        ((3, 4, 2, 3), 0, (1, 3, 1, 1), (-1, -1, 1, -1)),
    ],
)
def test_point_sources_give_the_wick_sums(shape, mu, site, boundary, monkeypatch):
    monkeypatch.setattr(contractions, "_SITES", 5)  # several pieces, and a short last one
    links = twins.random_links(shape)
    table = hadron_correlator(on_one_rank(links), 0.14, mu, source_site=site, boundary=boundary)
    assert_same(table, wick_sums(*inverses(links, 0.14, mu, boundary), shape, site, boundary))
    alone = pion_correlator(on_one_rank(links), 0.14, mu, source_site=site, boundary=boundary)
    np.testing.assert_allclose(table["pion_correlator"], alone["pion_correlator"], rtol=1e-10)


def smearing_matrix(links, radius, boundary):
    """[site, 12, site, 12]"""
    n, steps = links[..., 0, 0, 0].size, int(np.ceil(2 * radius**2))
    sites, hops = np.arange(n).reshape(links.shape[:4]), np.zeros((n, 3, n, 3), complex)
    for k in range(3):
        u = links[..., k, :, :].copy()
        np.moveaxis(u, 3 - k, 0)[-1] *= boundary[k]
        hops[sites.ravel(), :, twins.ahead(sites, k).ravel(), :] += u.reshape(n, 3, 3)
    hops, share = hops.reshape(3 * n, 3 * n), radius**2 / steps
    kernel = np.linalg.matrix_power((1 - share) * np.eye(3 * n) + share / 6 * (hops + hops.conj().T), steps)
    return np.einsum("xayb,st->xsaytb", kernel.reshape(n, 3, n, 3), np.eye(4)).reshape(n, 12, n, 12)


def smeared_sums(u, d, kernel, shape, site, boundary):
    """The u quark leaves a smeared source. So does the d quark of the nucleon, and that of a meson returns to one."""
    forth_u, forth_d, back_d = (np.tensordot(a, b, 2) for a, b in ((u, kernel), (d, kernel), (kernel, d)))
    mesons, baryons = (wick_sums(forth_u, down, shape, site, boundary) for down in (back_d, forth_d))
    return {name: (mesons if name in CORRELATORS[:3] else baryons)[name] for name in CORRELATORS}


@pytest.mark.parametrize(("shape", "boundary"), [((4, 2, 2, 4), ANTIPERIODIC), ((3, 3, 2, 3), (1, -1, 1, -1))])
def test_smeared_sources_give_the_wick_sums(shape, boundary):
    links, site = smooth_links(shape, 0.5), (1, 1, 0, 2)
    expected = smeared_sums(
        *inverses(links, 0.12, 0.2, boundary), smearing_matrix(links, 1.3, boundary), shape, site, boundary
    )
    table = hadron_correlator(on_one_rank(links), 0.12, 0.2, source_site=site, boundary=boundary, smearing_radius=1.3)
    assert_same(table, expected)


def test_a_smeared_source_has_its_radius_on_a_free_field():
    field = on_one_rank(smooth_links((12, 12, 12, 2), 0))
    quarks, site = correlators.Quarks(kappa=0.1, kappa_spatial=0.1), (6, 6, 6, 1)
    source = correlators.Source.with_weights(field.lattice, 1, correlators.point_weights(field.lattice, site))
    profile = source.smeared(correlators.smearing_hops(field, quarks), 1.5).column(2, 1)[1, ..., 2, 1]
    assert profile.sum() == pytest.approx(1)
    assert (profile * ((np.indices(profile.shape) - 6) ** 2).sum(axis=0)).sum() == pytest.approx(1.5**2)


@pytest.mark.parametrize("boundary", [ANTIPERIODIC, (-1, -1, 1, -1)])
def test_gauge_transformations_and_translations_change_nothing(boundary):
    links, options = smooth_links((4, 3, 2, 6), 0.6), {"boundary": boundary, "smearing_radius": 1.0}
    moved = twins.gauge_transformed(links, twins.random_su3(np.random.default_rng(5), *links.shape[:4]))
    moved = np.roll(moved, (4, 1, 2, 3), (0, 1, 2, 3))
    expected = hadron_correlator(on_one_rank(links), 0.12, 0.1, **options)
    assert_same(hadron_correlator(on_one_rank(moved), 0.12, 0.1, source_site=(3, 2, 1, 4), **options), expected)


def test_a_free_field_gives_the_sums_over_momenta():
    shape, kappa = (4, 4, 4, 8), 0.11
    p = 2 * np.pi * (np.indices(shape[::-1])[::-1] + np.array([0, 0, 0, 0.5]).reshape(4, 1, 1, 1, 1))
    p /= np.reshape(shape, (4, 1, 1, 1, 1))
    mass, sines = 1 - 2 * kappa * np.cos(p).sum(axis=0), 2 * kappa * np.sin(p)
    waves = np.exp(1j * np.outer(np.arange(8), p[3, :, 0, 0, 0])) / 8
    # S(t, p) = b − iΣ a_ν γ_ν
    b, *a = (np.tensordot(waves, part / (mass**2 + (sines**2).sum(axis=0)), 1) for part in (mass, *sines))
    time, space = np.abs(b) ** 2 + np.abs(a[3]) ** 2, sum(np.abs(part) ** 2 for part in a[:3])
    table = hadron_correlator(on_one_rank(smooth_links(shape, 0)), kappa)
    for name, terms in ("pion", time + space), ("rho", time + space / 3), ("axial", 2 * (b.conj() * a[3]).imag):
        np.testing.assert_allclose(table[f"{name}_correlator"], 12 * terms.mean(axis=(1, 2, 3)), atol=1e-10, rtol=1e-8)
    # Time reversal exchanges the parities.
    np.testing.assert_allclose(table["partner_correlator"][:0:-1], table["nucleon_correlator"][1:], rtol=1e-7)
    assert (table["nucleon_correlator"] > 0).all()


@pytest.mark.parametrize("mu", [0, 0.3])
def test_heavy_quarks_have_the_static_masses(mu):
    kappa = 0.002
    table = hadron_correlator(on_one_rank(twins.random_links((2, 2, 2, 10))), kappa, mu, source_site=(0, 1, 0, 9))
    for name, quarks, isospin in ("pion", 2, 2), ("rho", 2, 2), ("nucleon", 3, 1):
        correlator = table[f"{name}_correlator"]
        energies = np.log(correlator[1:3] / correlator[2:4])
        np.testing.assert_allclose(energies, -quarks * np.log(2 * kappa) + isospin * mu, atol=2e-3)
    assert table["nucleon_correlator"][1] == pytest.approx(36 * (2 * kappa) ** 3 * np.exp(-mu), rel=1e-3)
    np.testing.assert_allclose(table["pcac_mass"][[2, 3, 7, 8]], np.sinh(-2 * np.log(2 * kappa)) / 2, rtol=2e-3)


def test_slices_that_the_solver_cannot_resolve_are_nan_in_every_column():
    table = hadron_correlator(on_one_rank(twins.random_links((2, 2, 2, 24))), 0.005, kappa_spatial=0)
    assert all(np.isnan(table[name][12]) and np.isfinite(table[name][5]) for name in (*CORRELATORS, "pcac_mass"))
    assert table["nucleon_correlator"][6] == pytest.approx(36 * 0.01**18, rel=1e-4, abs=0)


@pytest.mark.parametrize("boundary", [ANTIPERIODIC, (-1, 1, 1, -1)])
def test_the_mean_over_all_noise_is_that_of_point_sources(boundary, monkeypatch):
    """Noise on two sites, of which one can be held at 1, has three values."""
    shape, roots = (2, 2, 2, 2), iter(np.exp(2j * np.pi / 3 * np.arange(3)))
    links, weights = smooth_links(shape, 0.5), np.zeros((2, 2, 2), complex)

    def noise_on_two_sites(*_):
        weights[0, 0, 0], weights[0, 1, 1] = 1, next(roots)
        return weights

    monkeypatch.setattr(correlators, "noise_weights", noise_on_two_sites)
    monkeypatch.setattr(Sources, "site", lambda *_: (0, 0, 0, 1))
    table = hadron_correlator(on_one_rank(links), 0.1, 0.2, sources=3, source_type="noise", boundary=boundary)
    both = inverses(links, 0.1, 0.2, boundary)
    points = [wick_sums(*both, shape, site, boundary) for site in ((0, 0, 0, 1), (1, 1, 0, 1))]
    assert_same(table, {name: (points[0][name] + points[1][name]) / 8 for name in CORRELATORS})


def test_noise_sources_are_unbiased():
    shape, links = (2, 2, 2, 4), smooth_links((2, 2, 2, 4), 0.8)
    field, both = on_one_rank(links), inverses(links, 0.1, 0)
    points = [wick_sums(*both, shape, (*place, 1)) for place in np.ndindex(2, 2, 2)]
    tables = [hadron_correlator(field, 0.1, source_type="noise", source_site=(0, 0, 0, 1), seed=n) for n in range(60)]
    for name in CORRELATORS:
        values, exact = np.array([table[name] for table in tables]), np.mean([one[name] for one in points], axis=0)
        error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
        assert (np.abs(values.mean(axis=0) - exact) < 4 * error).all()
        assert error[1] < 0.1 * exact[1] or name == "partner_correlator"


def test_several_sources_give_the_mean_at_evenly_spaced_times():
    shape, field = (4, 2, 2, 6), on_one_rank(smooth_links((4, 2, 2, 6), 0.5))
    noise = Noise(7, stream=correlators.fingerprint(field))
    sites = [Sources(sources=3, source_site=(1, 0, 1, 5)).site(number, shape, noise) for number in range(3)]
    assert sites[0] == (1, 0, 1, 5)
    assert [site[3] for site in sites] == [5, 1, 3]
    singles = [hadron_correlator(field, 0.1, source_site=site) for site in sites]
    table = hadron_correlator(field, 0.1, sources=3, source_site=sites[0], seed=7)
    assert_same(table, {name: np.mean([one[name] for one in singles], axis=0) for name in CORRELATORS}, 1e-13)
    drawn = {Sources().site(0, shape, Noise(seed, stream=stream)) for seed, stream in np.ndindex(40, 40)}
    assert drawn == set(itertools.product(*map(range, shape)))


@pytest.mark.mpi
@pytest.mark.parametrize(("shape", "source_type"), [((4, 4, 2, 4), "noise"), ((3, 4, 3, 5), "point")])
def test_every_rank_grid_gives_the_serial_answer(shape, source_type):
    links = smooth_links(shape, 0.5)
    options = {"sources": 2, "source_type": source_type, "smearing_radius": 1.0, "source_site": None, "seed": 3}
    options |= {"boundary": (1, -1, 1, -1)}
    expected = hadron_correlator(on_one_rank(links), 0.05, 0.2, **options)
    grids = rank_grids(shape, Lattice(shape).comm.size)
    for grid in sorted({grids[0], grids[len(grids) // 2], grids[-1]}):
        lattice = Lattice(shape, grid=grid)
        assert_same(hadron_correlator(GaugeField(lattice, links[lattice.block]), 0.05, 0.2, **options), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kappa": 0}, "kappa is 0"),
        ({"sources": 0}, "sources is 0"),
        ({"sources": 1.5}, "whole number"),
        ({"source_type": "wall"}, "point, noise"),
        ({"smearing_radius": -1}, "smearing_radius"),
        ({"smearing_radius": 100}, "at most 16"),
        ({"source_site": (0, 0, 0, 2)}, "t is 2"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        hadron_correlator(on_one_rank(smooth_links((2, 2, 2, 2), 0)), **{"kappa": 0.1, **options})


@pytest.mark.parametrize("shape", [(2, 2, 2, 4), (3, 2, 2, 3)])
def test_clover_and_stout_quarks_give_the_wick_sums(shape):
    links, site, action = smooth_links(shape, 0.7), (1, 0, 1, 2), {"csw": 1.3, "stout_steps": 2, "stout_rho": 0.08}
    both = inverses(links, 0.1, 0.2, dense=partial(improved.dense_dirac, **action))
    kernel = smearing_matrix(improved.stout(links, 2, 0.08), 1.0, ANTIPERIODIC)
    table = hadron_correlator(on_one_rank(links), 0.1, 0.2, source_site=site, smearing_radius=1.0, **action)
    assert_same(table, smeared_sums(*both, kernel, shape, site, ANTIPERIODIC))
    alone = pion_correlator(on_one_rank(links), 0.1, 0.2, source_site=site, **action)
    np.testing.assert_allclose(alone["pion_correlator"], wick_sums(*both, shape, site)["pion_correlator"], rtol=1e-8)
