"""The lowest singular values of D are those of the dense matrix, each as often as it occurs."""

import itertools

import numpy as np
import pytest
from mpi4py import MPI

from denseqcd.lattice import ConvergenceError, GaugeField, InputError, Lattice, WilsonOperator
from denseqcd.lattice.runtime import memory
from denseqcd.solvers import Chain, Parameters, measure
from denseqcd.solvers.linear.singular_values import Eigensolver
from support import improved, twins
from support.dense_quarks import on_one_rank, smooth_links
from support.fields import rank_grids

SHAPE = (2, 2, 2, 4)
SLOW = pytest.mark.slow


def dense_values(links, **quarks):
    return np.linalg.svd(improved.dense_dirac(links, **quarks), compute_uv=False)[::-1]


def lowest(field, count, **quarks):
    return Eigensolver(WilsonOperator(field, **quarks)).lowest(count)


def columns(table, count, row=0):
    return [table[f"singular_value_{number}"][row] for number in range(1, count + 1)]


@pytest.mark.parametrize(
    ("shape", "quarks"),
    [
        (SHAPE, {"kappa": 0.15, "mu": 1.25}),
        (SHAPE, {"kappa": 0.25, "mu": 0.0}),
        (SHAPE, {"kappa": 0.15, "mu": -5.0}),
        (SHAPE, {"kappa": 0.01, "mu": 0.3}),
        (SHAPE, {"kappa": 0.15, "mu": 1.2, "kappa_spatial": 0}),
        ((3, 2, 3, 3), {"kappa": 0.17, "mu": 0.9, "kappa_spatial": 0.11, "boundary": (-1, 1, 1, 1)}),
        ((3, 2, 2, 3), {"kappa": 0.14, "mu": 0.8, "csw": 1.9, "stout_steps": 2, "stout_rho": 0.12}),
    ],
)
def test_on_random_fields(shape, quarks):
    links = twins.random_links(shape)
    assert lowest(on_one_rank(links), 20, **quarks) == pytest.approx(dense_values(links, **quarks)[:20], rel=1e-6)


@pytest.mark.parametrize("roughness", [0, 1e-5, *(pytest.param(r, marks=SLOW) for r in (1e-7, 1e-6, 3e-6, 1e-4, 1e-3))])
@pytest.mark.parametrize(
    ("kappa_spatial", "count"),
    [(None, 1), (None, 14), (None, 40), pytest.param(0, 7, marks=SLOW), pytest.param(0, 100, marks=SLOW)],
)
def test_no_degenerate_value_is_missed_or_doubled(roughness, kappa_spatial, count):
    links, quarks = smooth_links((2, 2, 2, 6), roughness), {"kappa": 0.12, "mu": 0.6, "kappa_spatial": kappa_spatial}
    expected = dense_values(links, **quarks)[:count]
    assert lowest(on_one_rank(links), count, **quarks) == pytest.approx(expected, rel=1e-6)


@SLOW
@pytest.mark.parametrize("seed", range(60))
def test_at_any_splitting_of_the_free_levels(seed):
    rng = np.random.default_rng(seed)
    links, count = smooth_links(SHAPE, 10 ** rng.uniform(-6.5, 0), seed), int(rng.integers(1, 45))
    quarks = {"kappa": rng.uniform(0.05, 0.2), "mu": rng.uniform(0, 1.5)}
    assert lowest(on_one_rank(links), count, **quarks) == pytest.approx(dense_values(links, **quarks)[:count], rel=5e-7)


def test_a_level_may_be_much_larger_than_the_block():
    field = GaugeField.cold(Lattice((4, 4, 4, 4), MPI.COMM_SELF))
    expected = abs(1 - 0.3 * np.exp(1.2 + 1j * np.pi / 4))  # 768 times
    assert lowest(field, 9, kappa=0.15, mu=1.2, kappa_spatial=0) == pytest.approx([expected] * 9, rel=1e-6)


def test_the_free_field_has_the_values_of_its_momenta():
    shape, kappa, mu = (4, 4, 4, 4), 0.125, 0.3
    expected = []
    for numbers in itertools.product(*map(range, shape)):
        p = 2 * np.pi * np.add(numbers, [0, 0, 0, 0.5]) / shape - [0, 0, 0, 1j * mu]
        block = (1 - 2 * kappa * np.cos(p).sum()) * np.eye(4) + 2j * kappa * np.tensordot(np.sin(p), twins.GAMMA, 1)
        expected += 3 * [*np.linalg.svd(block, compute_uv=False)]
    field = GaugeField.cold(Lattice(shape, MPI.COMM_SELF))
    assert lowest(field, 30, kappa=kappa, mu=mu) == pytest.approx(sorted(expected)[:30], rel=1e-6)


@pytest.mark.parametrize("kappa", [0.125, 0.125 - 1e-7])
def test_zero_modes_are_counted(kappa):
    links, quarks = smooth_links(SHAPE, 0), {"kappa": kappa, "boundary": (1, 1, 1, 1)}
    expected = dense_values(links, **quarks)[:15]
    assert expected[11] < 1e-6 < 0.1 < expected[12]
    assert lowest(on_one_rank(links), 15, **quarks) == pytest.approx(expected, rel=1e-6, abs=1e-12)


def test_all_values_can_be_asked_for_but_no_more():
    links = twins.random_links((2, 2, 2, 2))
    field = on_one_rank(links)
    assert lowest(field, 192, kappa=0.2, mu=0.4) == pytest.approx(dense_values(links, kappa=0.2, mu=0.4), rel=1e-6)
    assert lowest(field, 3, kappa=0) == pytest.approx([1, 1, 1])
    for count, message in (193, "has only 192"), (-1, "must not be negative"), (1.5, "whole number"):
        with pytest.raises(InputError, match=message):
            measure(field, 0.2, singular_values=count)


@pytest.mark.parametrize("method", ["exact", "stochastic"])
def test_rows_have_the_values_of_their_mu_without_the_source(method):
    links, mus = twins.random_links(SHAPE), [1.1, 0.2]
    source = {"pion_source": 0.3, "pion_source_on": "even", "method": method, "noise_vectors": 3}
    plain, table = (measure(on_one_rank(links), 0.15, mus, singular_values=n, **source) for n in (0, 5))
    assert list(table) == [*plain, *(f"singular_value_{number}" for number in range(1, 6))]
    np.testing.assert_equal({name: table[name] for name in plain}, plain)
    for row, mu in enumerate(mus):
        assert columns(table, 5, row) == pytest.approx(dense_values(links, kappa=0.15, mu=mu)[:5], rel=1e-6)


def test_values_that_have_not_converged_are_an_error():
    with pytest.raises(ConvergenceError, match="of the 5 lowest singular values have not converged after 20 iter"):
        measure(on_one_rank(twins.random_links(SHAPE)), 0.15, 1.25, singular_values=5, max_iterations=20)


def test_a_chain_without_the_memory_for_them_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_limits", lambda: {("the node has", ""): 10**9})
    settings = {"lattice": "8x8x8x8", "kappa": 0.1, "singular_values": 2000}
    chain = Chain(Parameters(**settings), comm=MPI.COMM_SELF)
    with pytest.raises(InputError, match="GB of memory"):
        chain.change(measure_every=1)
    with pytest.raises(InputError, match="GB of memory"):
        Chain(Parameters(**settings, measure_every=1), comm=MPI.COMM_SELF)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "roughness", "quarks"),
    [((3, 2, 2, 3), 1, {"csw": 1.2, "stout_steps": 1}), ((2, 2, 2, 6), 0, {})],
)
def test_on_every_rank_grid(shape, roughness, quarks):
    links, quarks = smooth_links(shape, roughness), {"kappa": 0.13, "mu": 0.9, **quarks}
    expected = dense_values(links, **quarks)[:14]
    for grid in rank_grids(shape, MPI.COMM_WORLD.size):
        lattice = Lattice(shape, grid=grid)
        assert lowest(GaugeField(lattice, links[lattice.block]), 14, **quarks) == pytest.approx(expected, rel=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["exact", "stochastic"])
def test_a_chain_measures_them_on_its_own_fields_and_stays_the_same(method):
    settings = {"lattice": "2x2x2x3", "mu": 0.7, "thermalize": 2, "trajectories": 3, "steps": 6, "noise_vectors": 3}
    chain = Chain(Parameters(**settings, measure_every=1, measure_method=method, singular_values=4))
    fields = [chain.field.lattice.gather(chain.field.local()) for _ in chain][2:]
    table = chain.measurements()
    for row, links in enumerate(fields):
        assert columns(table, 4, row) == pytest.approx(dense_values(links, kappa=0.15, mu=0.7)[:4], rel=1e-6)
    np.testing.assert_array_equal(chain.history()["dH"], Chain(Parameters(**settings)).run()["dH"])
