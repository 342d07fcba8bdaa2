"""The paths that only ranks on several nodes take. The nodes are pretended."""

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from denseqcd.lattice import Lattice, WilsonOperator
from denseqcd.lattice.fields import hopping
from denseqcd.lattice.runtime import shared_memory
from denseqcd.lattice.simd import bundle, halo
from denseqcd.lattice.simd.layout import aligned_copy
from denseqcd.solvers.linear.cg import ConjugateGradient
from support import twins
from support.fields import COUPLINGS, assert_close, check_fermion_kernels, random_field, rank_grids

pytestmark = pytest.mark.mpi(min_size=2)
WORLD = MPI.COMM_WORLD
NODES = {"halves": 2 * WORLD.rank // WORLD.size, "rank 0 apart": WORLD.rank == 0, "a node each": WORLD.rank}
ALONG_TIME = (1, 1, 1, WORLD.size)
CLOVER = {"csw": 1.2, "kappa_spatial": COUPLINGS["kappa"]}


def pretend(monkeypatch, nodes):
    monkeypatch.setattr(shared_memory, "node_name", lambda: f"node {NODES[nodes]}")


def problem(lattice, schur=True, **quarks):
    """An operator, and a source for its matrix in double precision."""
    operator = WilsonOperator(random_field(lattice)[0], **COUPLINGS | quarks)
    matrix = operator.matrix(schur)
    return operator, matrix.layout.pack(twins.random_spinor(lattice.shape)[lattice.block], matrix.part)


def gathered(matrix, field):
    whole = matrix.layout.zeros(24)
    whole[matrix.layout.parts[matrix.part]] = field
    return matrix.layout.lattice.gather(matrix.layout.unpack(whole))


def iterated(lattice, schur, calls, symmetric=False, **quarks):
    """What the calls (target, limit) of CG return, and the fields x, r and p after them."""
    operator, r = problem(lattice, schur, **quarks)
    matrix = operator.matrix(schur, symmetric=symmetric)
    x, p = matrix.zeros(), aligned_copy(r, float)
    results = [matrix.iterate(x, r, p, 0.2, target, limit) for target, limit in calls]
    return results, [gathered(matrix, field) for field in (x, r, p)]


def check_iterations(lattice, schur, calls=((0, 1), (0, 18)), **quarks):
    results, fields = iterated(lattice, schur, calls, **quarks)
    expected, serial = iterated(Lattice(lattice.shape, MPI.COMM_SELF), schur, calls, **quarks)
    assert results == [(done, pytest.approx(square, rel=1e-9)) for done, square in expected]
    for field, twin in zip(fields, serial, strict=True):
        assert_close(field, twin, 1e-9 * np.abs(twin).max())


# All ranks draw the same examples. Shrinking would part their ways.
@settings(max_examples=10, phases=[Phase.generate], suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.tuples(*[st.integers(2, 5)] * 4) | st.tuples(*[st.sampled_from([2, 4, 6])] * 4), st.data())
def test_any_shape_grid_and_placement_gives_the_serial_matrix_and_iterations(monkeypatch, shape, data):
    if grids := rank_grids(shape, WORLD.size):
        pretend(monkeypatch, data.draw(st.sampled_from(list(NODES))))
        lattice = Lattice(shape, grid=data.draw(st.sampled_from(grids)))
        check_fermion_kernels(lattice)
        check_iterations(lattice, lattice.even_odd)


@pytest.mark.parametrize("divided", [False, True])
@pytest.mark.parametrize("nodes", NODES)
def test_sites_that_wait_for_messages_whole_or_in_part_give_the_serial_iterations(monkeypatch, nodes, divided):
    pretend(monkeypatch, nodes)
    monkeypatch.setattr(halo, "_MOST_LATE", -1 if divided else 1)
    monkeypatch.setattr(bundle, "_MOST_BYTES", 0)
    for grid in rank_grids((6, 4, 4, 6), WORLD.size)[::4]:
        lattice = Lattice((6, 4, 4, 6), grid=grid)
        check_iterations(lattice, schur=True)
        check_iterations(lattice, schur=True, **CLOVER)
        check_iterations(lattice, schur=True, symmetric=True, **CLOVER)


def test_only_a_block_with_little_other_work_is_divided_and_never_a_reproducible_one(monkeypatch):
    def divided(slices, **options):
        lattice = Lattice((4, 4, 4, slices * WORLD.size), grid=ALONG_TIME, **options)
        return problem(lattice)[0].matrix(True).blocks["even"].halo.divided

    assert not divided(2)
    pretend(monkeypatch, "a node each")
    assert divided(2)
    assert not divided(8)
    assert not divided(2, reproducible=True)


@pytest.mark.parametrize("mu", range(4))
@pytest.mark.parametrize("nodes", ["halves", "a node each"])
def test_nodes_along_one_direction_apply_the_schur_complement_with_one_exchange(monkeypatch, nodes, mu):
    pretend(monkeypatch, nodes)
    grid = [1, 1, 1, 1]
    if nodes == "halves" and WORLD.size == 4 and mu:
        grid[0], grid[mu] = 2, 2  # along x the faces stay on the node
    else:
        grid[mu] = WORLD.size
    lattice = Lattice([4 * ranks for ranks in grid], grid=grid)
    starts, original = [], halo.Halo.__init__

    def counting(self, *arguments):
        original(self, *arguments)
        self.start = [lambda start=start: starts.append(start()) for start in self.start]

    monkeypatch.setattr(halo.Halo, "__init__", counting)
    operator, source = problem(lattice)
    matrix = operator.matrix(True)
    matrix.hop("odd", source)
    assert starts
    starts.clear()
    matrix.apply(matrix.zeros(), source)
    assert not starts
    check_fermion_kernels(lattice)
    check_iterations(lattice, schur=True)
    check_iterations(lattice, schur=True, **CLOVER)  # which lets a quark hop back


@pytest.mark.parametrize("close", [0.9, 1e-3, 1e-12])
@pytest.mark.parametrize("schur", [False, True])
def test_cg_stops_at_the_serial_iteration(monkeypatch, schur, close):
    """It learns of the end either from a sum that it waits for, or after one product too many."""
    pretend(monkeypatch, "halves")
    shape = (2, 2, 4, 4 * WORLD.size)
    target = close * 12 * np.prod(shape)
    check_iterations(Lattice(shape, grid=ALONG_TIME), schur, [(target, 200), (target / 10, 200), (1e9, 200)], mu=0.1)


def test_a_breakdown_on_one_rank_stops_all_and_leaves_no_trace(monkeypatch):
    pretend(monkeypatch, "a node each")
    operator, source = problem(Lattice((2, 2, 4, 4 * WORLD.size), grid=ALONG_TIME))
    matrix = operator.matrix(True)

    def iterate(factor):
        r, p = (aligned_copy(factor * source, float) for _ in "rp")
        return matrix.iterate(matrix.zeros(), r, p, 0, 0, 3)

    before = iterate(1)
    done, square = iterate(np.nan if WORLD.rank == 0 else 1)
    assert done == 1
    assert np.isnan(square)
    assert iterate(1) == before


def test_in_single_precision_the_iterated_residual_stays_as_true_as_on_one_rank(monkeypatch):
    def drift(lattice):
        operator, source = problem(lattice, kappa=0.25, kappa_spatial=0.25, mu=0.3)
        double, single = operator.matrix(True), operator.matrix(True, "single")
        x, r, p = (single.zeros() for _ in range(3))
        single.layout.convert(r, double.layout, source, "even")
        double.layout.convert(source, single.layout, r, "even")
        p[...] = r
        single.iterate(x, r, p, 0, 0, 150)
        solution, product = double.zeros(), double.zeros()
        double.layout.convert(solution, single.layout, x, "even")
        double.normal(product, solution)
        return np.linalg.norm(gathered(double, source - product) - gathered(single, r))

    serial = drift(Lattice((2, 4, 4, 8), MPI.COMM_SELF))
    pretend(monkeypatch, "halves")
    assert drift(Lattice((2, 4, 4, 8), grid=ALONG_TIME)) < 1.5 * serial


@pytest.mark.parametrize("schur", [False, True])
def test_a_solve_in_mixed_precision_is_the_serial_one(monkeypatch, schur):
    def solve(lattice):
        operator, source = problem(lattice, schur, kappa=0.2, kappa_spatial=0.2, mu=0.3)
        solver = ConjugateGradient(operator, schur)
        return gathered(solver.matrix, solver.solve(source, 0, 1e-10)), solver.iterations

    expected, serial = solve(Lattice((2, 4, 4, 8), MPI.COMM_SELF))
    pretend(monkeypatch, "halves")
    x, iterations = solve(Lattice((2, 4, 4, 8), grid=ALONG_TIME))
    assert iterations == pytest.approx(serial, rel=0.02)
    assert_close(x, expected, 1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("quarks", [{}, CLOVER])
def test_batches_and_short_links_cross_the_nodes_too(monkeypatch, quarks):
    def solve(lattice):
        operator, source = problem(lattice, **quarks)
        solver = ConjugateGradient(operator, schur=True)
        sources = [aligned_copy(np.roll(source, shift, axis=1), float) for shift in range(4)]
        found = [*solver.solve_many(sources, 0.1, [1e-6] * 4), solver.solve(source, 0.1, 1e-6, rough=True)]
        assert solver.group == 4
        return np.array([gathered(solver.matrix, x) for x in found]), solver.iterations

    monkeypatch.setattr(hopping, "_CACHE_BYTES", 0)
    expected, serial = solve(Lattice((2, 4, 4, 8), MPI.COMM_SELF))
    pretend(monkeypatch, "halves")
    x, iterations = solve(Lattice((2, 4, 4, 8), grid=ALONG_TIME))
    assert iterations == pytest.approx(serial, rel=0.02)
    assert_close(x, expected, 1e-5 * np.abs(expected).max())
