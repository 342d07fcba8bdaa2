"""`log_weight_ratio` is the ratio of two dense determinants: exactly, or on average over the noise."""

import numpy as np
import pytest
from mpi4py import MPI

from denseqcd.lattice import GaugeField, InputError, Lattice
from denseqcd.lattice.geometry.noise import Noise
from denseqcd.solvers import measure
from denseqcd.solvers.observables.columns import Request
from denseqcd.solvers.observables.source_weight import stochastic_log_ratio
from support import twins
from support.dense_quarks import dense_observables, on_one_rank
from support.fields import rank_grids

LINKS = twins.random_links((2, 2, 2, 2))
KAPPA, MU = 0.2, 0.9


def dense_log_ratio(start, end, **quarks):
    first, last = (dense_observables(LINKS, KAPPA, MU, pion_source=source, **quarks) for source in (start, end))
    return first["log_source_weight"] - last["log_source_weight"]


@pytest.mark.parametrize("sites", ["all", "even"])
@pytest.mark.parametrize("quarks", [{}, {"kappa_spatial": 0}, {"csw": 1.1, "stout_steps": 1}])
@pytest.mark.parametrize(("end", "determinant_only"), [(0, False), (0.05, False), (0.2, True)])
def test_the_exact_method_gives_it_with_no_error(sites, quarks, end, determinant_only):
    quarks = quarks | {"pion_source_on": sites}
    settings = {"pion_source": end, "weight_from": 0.1, "determinant_only": determinant_only}
    table = measure(on_one_rank(LINKS), KAPPA, MU, **settings, **quarks)
    assert table["log_weight_ratio"][0] == pytest.approx(dense_log_ratio(0.1, end, **quarks), abs=1e-8)
    assert (table["weight_from"][0], table["log_weight_ratio_err"][0]) == (0.1, 0)


@pytest.mark.parametrize(
    ("start", "end", "quarks"),
    [
        (0.1, 0.085, {}),
        (0.085, 0.1, {}),
        (0.005, 0, {"pion_source_on": "even"}),
        (0.06, 0.072, {"pion_source_on": "even", "csw": 1.1, "stout_steps": 1}),
    ],
)
@pytest.mark.parametrize("count", [80, pytest.param(600, marks=pytest.mark.slow)])
def test_the_weight_is_unbiased_and_its_error_is_its_scatter(start, end, quarks, count):
    request = Request(kappa=KAPPA, kappa_spatial=KAPPA, pion_source=end, weight_from=start, noise_vectors=3, **quarks)
    field, exact = on_one_rank(LINKS), dense_log_ratio(start, end, **quarks)
    logarithms, errors = np.transpose([stochastic_log_ratio(field, request, MU, Noise(seed)) for seed in range(count)])
    weights = np.exp(logarithms - exact)
    assert abs(exact) > 0.5
    assert weights.std() < 0.8 / np.sqrt(3)
    assert weights.mean() == pytest.approx(1, abs=3 * weights.std() / np.sqrt(count))
    assert np.sqrt(np.mean((weights * errors) ** 2)) == pytest.approx(weights.std(), rel=0.25)


def test_distant_sources_get_more_factors_and_keep_a_small_error():
    table = measure(on_one_rank(LINKS), KAPPA, MU, pion_source=0.05, weight_from=0.2, method="stochastic")
    exact, error = dense_log_ratio(0.2, 0.05), table["log_weight_ratio_err"][0]
    assert exact < -10
    assert error < 0.25
    assert table["log_weight_ratio"][0] == pytest.approx(exact, abs=3 * error)


def test_equal_sources_have_the_weight_one():
    table = measure(on_one_rank(LINKS), KAPPA, MU, pion_source=0.1, weight_from=0.1, method="stochastic")
    assert (table["log_weight_ratio"][0], table["log_weight_ratio_err"][0]) == (0, 0)


def test_bad_sources_are_refused():
    for source in -0.1, 1e-200, np.nan:
        with pytest.raises(InputError, match="weight_from"):
            measure(on_one_rank(LINKS), KAPPA, weight_from=source)
    with pytest.raises(InputError, match="four even extents"):
        measure(on_one_rank(twins.random_links((2, 2, 2, 3))), KAPPA, weight_from=0.1, pion_source_on="even")


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["exact", "stochastic"])
def test_every_rank_grid_gives_the_weight_of_one_rank(method):
    shape = (2, 2, 2, 6)
    links = twins.random_links(shape)
    settings = {"pion_source": 0.05, "weight_from": 0.06, "pion_source_on": "even", "noise_vectors": 5}
    expected = measure(on_one_rank(links), KAPPA, MU, method=method, **settings)
    for grid in rank_grids(shape, MPI.COMM_WORLD.size):
        lattice = Lattice(shape, grid=grid)
        table = measure(GaugeField(lattice, links[lattice.block]), KAPPA, MU, method=method, **settings)
        for name in "log_weight_ratio", "log_weight_ratio_err":
            assert table[name] == pytest.approx(expected[name], abs=1e-6)
