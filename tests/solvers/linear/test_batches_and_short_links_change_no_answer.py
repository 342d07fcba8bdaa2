"""Four sources at once, and links of 16 bits. Both are meant for large blocks, so the cache is made to look small."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from denseqcd.lattice import ConvergenceError, Lattice, WilsonOperator
from denseqcd.lattice.fields import batch, hopping
from denseqcd.lattice.fields.batch import BatchMatrix
from denseqcd.lattice.fields.fermion_matrix import FermionMatrix
from denseqcd.lattice.fields.wilson import pack_spinor, unpack_spinor
from denseqcd.lattice.simd.layout import aligned_zeros
from denseqcd.solvers.linear.cg import ConjugateGradient
from denseqcd.solvers.linear.propagator import DiracSolver
from support import twins
from support.fields import INSTRUCTION_SETS, assert_close, random_field


@pytest.fixture(autouse=True, scope="module")
def _small_cache():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hopping, "_CACHE_BYTES", 0)
        yield


def calls(monkeypatch, owner, name):
    """The arguments of each call of a method."""
    seen, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda self, *arguments: seen.append(arguments) or method(self, *arguments))
    return seen


def spinors(shape, count):
    return [twins.random_spinor(shape, seed) for seed in range(count)]


def batch_against_single(lattice, csw):
    """Each source has its own limit, and one has none at all."""
    operator = WilsonOperator(random_field(lattice)[0], 0.12, 0.9, csw=csw, boundary=(1, -1, 1, -1))
    single, limits = operator.matrix(lattice.even_odd, "single"), (3, 0, 5, 1)
    x, r, p = stacks = [aligned_zeros((4, *single.zeros().shape), np.float32) for _ in range(3)]
    r[...] = [single.layout.pack(b[lattice.block], single.part) for b in spinors(lattice.shape, 4)]
    p[...] = r * np.repeat(single.spin_weights(0.2), 12)[:, None]
    alone = [[single.zeros() for _ in stacks] for _ in limits]
    for source, fields in enumerate(alone):
        for field, stack in zip(fields, stacks, strict=True):
            field[...] = stack[source]
    outcomes = BatchMatrix(single).iterate_all(stacks, 0.2, [0] * 4, limits)
    for source, fields in enumerate(alone):
        expected = single.iterate(*fields, 0.2, 0, limits[source])
        assert outcomes[source] == pytest.approx(expected, rel=1e-4, nan_ok=True)
        for field, stack in zip(fields, stacks, strict=True):
            assert abs(field - stack[source]).max() < 1e-4
    assert abs(x[0]).max() > 0.1 and not x[1].any()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.tuples(*[st.integers(2, 6)] * 4), st.sampled_from(INSTRUCTION_SETS), st.sampled_from([0, 1.2]), st.booleans())
def test_a_batch_iterates_as_its_sources_do_alone(shape, isa, csw, even):
    batch_against_single(Lattice([n - n % 2 * even for n in shape], isa=isa), csw)


@pytest.mark.mpi
@pytest.mark.parametrize("mu", range(4))
@pytest.mark.parametrize("shape", [(6, 6, 6, 6), (5, 6, 7, 5)])
def test_a_batch_does_so_on_any_rank_grid(shape, mu):
    ranks = MPI.COMM_WORLD.size
    batch_against_single(Lattice(shape, grid=[ranks if nu == mu else 1 for nu in range(4)]), csw=mu % 2)


@pytest.mark.parametrize("shape", [(4, 2, 2, 4), (3, 2, 3, 2)])
@pytest.mark.parametrize("dagger", [False, True])
def test_many_sources_of_any_size_each_meet_the_tolerance(shape, dagger, monkeypatch):
    field, links = random_field(Lattice(shape))
    operator, dense = WilsonOperator(field, 0.15, 1.3), twins.dense_wilson(links, 0.15, 1.3)
    sizes = [1, 1e-20, 1e20, 3, 1, 1, 1, 1, 1]
    sources = [size * b for size, b in zip(sizes, spinors(shape, 9), strict=True)]
    batches = calls(monkeypatch, BatchMatrix, "iterate_all")
    for given_sources in sources, [*sources[:3], 0 * sources[0], 1e-200 * sources[0]]:
        found = DiracSolver(operator).solve_many([pack_spinor(operator, b) for b in given_sources], 1e-11, dagger)
        for x, b in zip(found, given_sources, strict=True):
            miss = (dense.conj().T if dagger else dense) @ unpack_spinor(operator, x).ravel() - b.ravel()
            assert abs(miss).max() <= 1e-11 * np.sqrt(b.size) * abs(b).max()
    assert batches


def test_sources_that_finish_early_leave_the_others_their_iterations():
    shape, tolerances = (4, 2, 2, 4), [1e-2, 1e-12, 1e-3, 1e-9]
    operator = WilsonOperator(random_field(Lattice(shape))[0], 0.15, 0.5)
    together, alone = (ConjugateGradient(operator, schur=True) for _ in range(2))
    sources = [together.matrix.layout.pack(b, "even") for b in spinors(shape, 4)]
    for x, b, tolerance in zip(together.solve_many(sources, 0.01, tolerances), sources, tolerances, strict=True):
        assert_close(x, alone.solve(b, 0.01, tolerance), max(tolerance, 1e-10))
    assert abs(together.iterations - alone.iterations) <= 2


def test_batches_are_left_out_where_memory_is_short_or_bits_must_agree(monkeypatch):
    def group(**options):
        lattice = Lattice((2, 2, 2, 2), **options)
        return ConjugateGradient(WilsonOperator(random_field(lattice)[0], 0.15), schur=True).group

    assert (group(), group(reproducible=True)) == (4, 1)
    monkeypatch.setattr(batch, "memory_share", lambda: 16 * 20_000)
    assert group() == 1


def test_a_batch_that_falls_short_is_an_error():
    shape = (4, 2, 2, 4)
    operator = WilsonOperator(random_field(Lattice(shape))[0], 0.15, 0.5)
    with pytest.raises(ConvergenceError, match="stopped after 6 iterations"):
        DiracSolver(operator, 6).solve_many([pack_spinor(operator, b) for b in spinors(shape, 4)], 1e-10)


@pytest.mark.parametrize("isa", INSTRUCTION_SETS)
@pytest.mark.parametrize("shape", [(4, 2, 4, 2), (3, 2, 3, 5)])
def test_short_links_are_right_to_16_bits_and_keep_the_matrix_symmetric(isa, shape):
    lattice = Lattice(shape, isa=isa)
    single = WilsonOperator(random_field(lattice)[0], 0.15, 0.7).matrix(lattice.even_odd, "single")

    def normal(b, rough):
        """One iteration from r = p = b subtracts α M†M b from r, and makes x = α b."""
        x, r, p = (single.zeros() for _ in range(3))
        r[...] = p[...] = b
        single.iterate(x, r, p, 0, 0, 1, rough)
        return (b - r).astype(float) * np.vdot(b, b) / np.vdot(b, x)

    a, b = (single.layout.pack(v, single.part) for v in spinors(shape, 2))
    exact, rough = normal(a, False), normal(a, True)
    assert 2e-6 < np.linalg.norm(rough - exact) / np.linalg.norm(exact) < 4e-5
    assert np.array_equal(normal(a, False), exact)
    assert abs(np.vdot(b, rough) - np.vdot(a, normal(b, True))) < 2e-6 * np.linalg.norm(exact)


@pytest.mark.parametrize("distance", [0.3, 1e-5])
def test_a_rough_solve_meets_its_tolerance_even_next_to_a_zero_mode(distance, monkeypatch):
    shape = (2, 2, 2, 4)
    field, links = random_field(Lattice(shape))
    eigenvalues = np.linalg.eigvals(np.eye(384) - twins.dense_wilson(links, 1.0))
    kappa = (1 - distance) / eigenvalues[abs(eigenvalues.imag) < 1e-9].real.max()
    operator, dense = WilsonOperator(field, kappa), twins.dense_wilson(links, kappa)
    b, cycles = dense.conj().T @ twins.random_spinor(shape).ravel(), calls(monkeypatch, FermionMatrix, "iterate")
    source = pack_spinor(operator, b.reshape(*shape[::-1], 4, 3))
    x = unpack_spinor(operator, ConjugateGradient(operator, schur=False).solve(source, 0, 1e-6, rough=True)).ravel()
    assert np.linalg.norm(dense.conj().T @ (dense @ x) - b) <= 1e-6 * np.linalg.norm(b)
    assert cycles[0][-1] is True
