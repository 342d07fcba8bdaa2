"""The extrapolation in λ and the density of singular values, on made-up data. The slow tests print their coverage."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import i0e, i1e

from denseqcd.analytics.isospin.extrapolation import Extrapolation
from denseqcd.analytics.isospin.order_parameter import Potential
from denseqcd.analytics.isospin.spectral_density import spectral_density
from denseqcd.analytics.statistics.gamma_method import MISSING, Estimate
from denseqcd.analytics.statistics.reweighting import unweighted
from support.made_up_isospin import assert_covers, condensate, density, noisy, spectrum

SOURCES = (0.003, 0.006, 0.012)


def chiral(mu, sources=SOURCES, rng=None, error=0.003):
    """The extrapolation and the densities. Without `rng` they have errors but no noise."""

    def point(value, error):
        return noisy(rng, value, error) if rng else Estimate(value, error)

    condensates = {s: point(condensate(mu, s), 0.005 * condensate(mu, s)) for s in sources}
    return Extrapolation(condensates, 10**5), {s: point(density(mu, s), error) for s in sources}


def pull(estimate, truth):
    return (estimate.value - truth) / estimate.error


def test_the_moments_are_those_of_a_sum_over_the_plane():
    x, y = np.meshgrid(*2 * [np.linspace(-3, 3, 601)])
    square, sources = x**2 + y**2, np.array([0.0, 0.01, 0.3])
    for a in (-1.0, 0.0, 2.0):
        weights = np.exp(-40 * (a * square / 2 + square**2 / 4 + 0.5 * square**3 / 6 - sources[:, None, None] * x))
        mean, mean_square = ((weights * one).sum(axis=(1, 2)) / weights.sum(axis=(1, 2)) for one in (x, square))
        potential = Potential(a, 1.0, 0.5, 7.0, 40)
        assert potential.condensate(sources) == pytest.approx(mean + 7 * sources, abs=1e-7)
        assert potential.response(sources) == pytest.approx(mean_square - mean_square[0], abs=1e-7)


@pytest.mark.parametrize("mu", [0.3, 0.47, 0.53, 0.7])
def test_both_phases_have_their_limit(mu):
    extrapolation, points = chiral(mu, error=0.0003)
    limit, order_parameter = extrapolation.limit(points), extrapolation.order_parameter().estimate
    assert abs(pull(limit.estimate, density(mu))) < 1.2 and abs(pull(order_parameter, condensate(mu))) < 1.2
    assert limit.estimate.error < 0.3 * (points[0.012].value - density(mu))
    assert not limit.estimate.flags | order_parameter.flags
    assert limit.curve(np.array([0, 0.003])) == pytest.approx([limit.estimate.value, points[0.003].value], abs=3e-4)


def test_a_small_volume_keeps_its_own_density_and_shows_the_condensate_of_a_large_one():
    """With ln Z = ln I₀(λΩΣ) + Ωχλ²/2, a straight line would miss the density by Σ'/2ΩΣ = 0.05."""
    sources, sites, order_parameter, slope = np.array([0.01, 0.02, 0.04]), 100, 2.0, 20.0
    aligned = i1e(sources * sites * order_parameter) / i0e(sources * sites * order_parameter)

    def points(values):
        return {source: Estimate(value, 0.003) for source, value in zip(sources, values, strict=True)}

    extrapolation = Extrapolation(points(order_parameter * aligned + 10 * sources), sites)
    limit = extrapolation.limit(points(1 + slope * sources * aligned)).estimate
    assert abs(pull(limit, 1)) < 1 and limit.error < 0.015
    found = extrapolation.order_parameter().estimate
    assert found.value == pytest.approx(order_parameter, rel=0.1) and abs(pull(found, order_parameter)) < 1


@pytest.mark.parametrize("power", [1, 2])
def test_without_a_condensate_both_powers_are_tried(power):
    points = {s: Estimate(2 + (s / 0.012) ** power, 0.003) for s in (*SOURCES, 0.018, 0.024)}
    limit = Extrapolation(dict.fromkeys(points, MISSING), 512).limit(points).estimate
    assert abs(pull(limit, 2)) < 1 and limit.error < 0.05 and not limit.flags


@pytest.mark.parametrize(
    ("sources", "flag"), [((0.003, 0.006), "few"), ((0.01, 0.011, 0.012), "few"), ((0.15, 0.2, 0.3), "large")]
)
def test_poor_choices_of_sources_are_flagged(sources, flag):
    extrapolation, points = chiral(0.7, sources)
    assert flag in extrapolation.limit(points).estimate.flags & extrapolation.order_parameter().estimate.flags


def test_poor_data_are_flagged():
    extrapolation, points = chiral(0.7, (*SOURCES, 0.02))

    def flags(*values):
        return extrapolation.limit({s: Estimate(v, 0.001) for s, v in zip(points, values, strict=True)}).estimate.flags

    assert "fit" in flags(1, 1.1, 1, 1.1) and "large" in flags(1, 1.01, 1.2, 1.7)
    assert extrapolation.limit(points | {0.006: points[0.006].flagged({"drift"})}).estimate.flags == {"drift"}
    lone = extrapolation.limit(dict.fromkeys(points, MISSING) | {0.006: points[0.006]}).estimate
    assert lone.flags == {"few"} and np.isnan(lone.error)
    tiny = Extrapolation({s: Estimate(30 * s, s) for s in SOURCES}, 32)
    assert "volume" in tiny.order_parameter().estimate.flags


def test_a_direct_run_takes_part_unless_it_is_flagged():
    extrapolation, points = chiral(0.7)
    direct = Estimate(density(0.7), 0.001)
    assert extrapolation.limit(points | {0.0: direct}).estimate.error < 0.0011
    stuck = Estimate(5.0, 0.001, flags=frozenset({"stuck"}))
    assert extrapolation.limit(points | {0.0: stuck}).estimate.value == extrapolation.limit(points).estimate.value
    pair = extrapolation.limit({0.0: direct, 0.012: points[0.012]}).estimate
    assert (pair.value, pair.error, pair.flags) == (pytest.approx(direct.value), pytest.approx(0.001), set())


def from_spectrum(values, source, sites):
    table = {"trajectory": np.arange(len(values))} | {f"singular_value_{n + 1}": v for n, v in enumerate(values.T)}
    return spectral_density([unweighted(table)], source, sites).condensate


def test_random_matrices_have_their_known_density():
    """For unit entries the singular values fill a quarter circle, with π ρ(0) = 2√n. Any large λ is quenched."""
    rng, size = np.random.default_rng(1), 100
    matrices = (rng.normal(size=(150, size, size)) + 1j * rng.normal(size=(150, size, size))) / np.sqrt(2)
    found = from_spectrum(np.linalg.svd(matrices, compute_uv=False)[:, ::-1][:, :40], 1e6, 5)
    assert abs(pull(found, 2 * np.sqrt(size) / 5)) < 2 and found.error < 0.1 and not found.flags


def test_a_gap_too_few_values_and_lists_of_unequal_length():
    values = spectrum(np.random.default_rng(2), 200, 40, 2.0, 1000, 0.01)
    gapped = from_spectrum(values + 0.1, 0.01, 1000)
    assert gapped.value == 0 and 0 < gapped.error < 0.02
    assert "spectrum" in from_spectrum(values[:, :10], 0.01, 1000).flags
    values[::2, 25:], values[1] = np.nan, np.nan
    found = from_spectrum(values, 0.01, 1000)
    assert abs(pull(found, 2)) < 2 and found.error < 0.1


@pytest.mark.slow
def test_the_errors_of_the_extrapolation_cover_the_truth():
    rng, pulls = np.random.default_rng(3), []
    for mu in np.linspace(0.4, 0.8, 240):
        extrapolation, points = chiral(mu, rng.uniform(1, 3) * np.array(SOURCES), rng)
        found = extrapolation.limit(points).estimate, extrapolation.order_parameter().estimate
        pulls.append((mu, pull(found[0], density(mu)), pull(found[1], condensate(mu))))
    mu, densities, condensates = np.array(pulls).T
    assert_covers("density", densities)
    assert_covers("condensate", condensates[mu > 0.5])
    print("density within 4% of the onset:", np.round(densities[abs(mu - 0.5) < 0.02], 1))


@pytest.mark.slow
def test_the_errors_of_the_spectral_condensate_cover_the_truth():
    rng = np.random.default_rng(4)
    spectra = (spectrum(rng, 100, 50, 2.0, 2000, 0.01, growth=rng.uniform(-3, 20)) for _ in range(200))
    assert_covers("πρ(0)", [pull(from_spectrum(values, 0.01, 2000), 2) for values in spectra])


_NUMBERS = st.sampled_from([0.0, 1e-9, 0.01, 1.0, 1.01, 30.0, -2.0, np.nan])
_ESTIMATES = st.builds(Estimate, _NUMBERS, st.sampled_from([0.0, 1e-6, 0.01, 5.0, np.nan]))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=60, deadline=None, derandomize=True, phases=["generate"])
@given(
    st.dictionaries(st.sampled_from([0.0, 1e-8, 0.01, 0.02, 0.05, 3.0]), st.tuples(_ESTIMATES, _ESTIMATES), min_size=2),
    st.sampled_from([16, 10**7]),
)
def test_any_data_give_a_result_with_an_error_or_a_flag(points, sites):
    extrapolation = Extrapolation({source: pair[0] for source, pair in points.items()}, sites)
    for limit in (extrapolation.order_parameter(), extrapolation.limit({s: pair[1] for s, pair in points.items()})):
        assert limit.estimate.flags or np.isfinite(limit.estimate.value + limit.estimate.error) or 0 in points
