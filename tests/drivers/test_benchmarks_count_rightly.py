"""The arithmetic of the benchmarks. How fast the machine is plays no part."""

import numpy as np
import pytest

from denseqcd.drivers import benchmark
from denseqcd.drivers._benchmarks import cg, hopping, machine, sources
from denseqcd.lattice import InputError, read_table
from denseqcd.lattice.fields.fermion_matrix import FermionMatrix
from denseqcd.solvers.linear.propagator import DiracSolver
from support.programs import run_program


@pytest.fixture
def a_millisecond_each(monkeypatch):
    def seconds_a_call(work, *_):
        work()
        return 1e-3

    for module in (cg, hopping, machine, sources):
        monkeypatch.setattr(module, "seconds_a_call", seconds_a_call)
    monkeypatch.setattr(machine, "_STREAM_BYTES", 0)
    hopping.machine_limits.cache_clear()


def table_of(words, folder):
    benchmark.main([*words.split(), "--out", str(folder / "table.csv")])
    return read_table(folder / "table.csv")


def operations_of_a_hop():
    """The real additions and multiplications that bring the eight neighbours to one site."""
    product, addition = 6, 2  # of complex numbers
    matrix_times_vector = 3 * (3 * product + 2 * addition)
    projection = 2 * 3 * addition
    return 8 * (projection + 2 * matrix_times_vector) + 7 * 12 * addition


@pytest.mark.parametrize("lattice", ["4x4x4x4", "3x3x3x3"])
@pytest.mark.usefixtures("a_millisecond_each")
def test_the_hopping_rate_counts_the_sites_that_the_timed_call_writes(tmp_path, monkeypatch, lattice):
    fields, written, zeros = [], [], FermionMatrix.zeros
    monkeypatch.setattr(FermionMatrix, "zeros", lambda *a: fields.append(zeros(*a)) or fields[-1])

    def two_milliseconds(work, *_):
        for field in fields:
            field.fill(0)
        work()
        written.append(sum(np.count_nonzero(field.any(axis=1)) for field in fields))
        return 2e-3

    monkeypatch.setattr(hopping, "seconds_a_call", two_milliseconds)
    table = table_of(f"hopping --lattice {lattice} --precision single", tmp_path)
    assert written[0] > 0
    assert table["gflops_per_rank"] * 1e9 * 2e-3 == pytest.approx(written[0] * operations_of_a_hop())
    assert table["fraction_of_peak"] == pytest.approx(table["gflops_per_rank"] / table["peak_gflops_per_rank"])
    assert table["memory_gb_per_s_per_rank"] == pytest.approx(2**25 / 1e6)


def site_hops_of_an_iteration(matrix):
    """Each hop carries a point source one step further, so the reach of M†M counts them."""
    layout = matrix.layout
    point, image = np.zeros((*layout.lattice.shape[::-1], 24)), matrix.zeros()
    point[0, 0, 0, 0] = np.arange(24)
    matrix.normal(image, layout.pack(point, matrix.part))
    places, extents = np.argwhere(layout.unpack(image, matrix.part).any(axis=-1)), np.array(point.shape[:4])
    reach = np.minimum(places, extents - places).sum(axis=1).max()
    return reach * np.count_nonzero(layout.sites[layout.parts[matrix.part]] >= 0)


@pytest.mark.parametrize("lattice", ["4x4x4x4", "3x3x3x3"])
@pytest.mark.usefixtures("a_millisecond_each")
def test_the_cg_rate_counts_the_hops_that_the_timed_call_makes(tmp_path, monkeypatch, lattice):
    hops, iterate = [], FermionMatrix.iterate

    def counting(matrix, *arguments):
        done, residual = iterate(matrix, *arguments)
        hops.append(done * site_hops_of_an_iteration(matrix))
        return done, residual

    monkeypatch.setattr(FermionMatrix, "iterate", counting)
    table = table_of(f"cg --lattice {lattice}", tmp_path)
    assert table["gflops_per_rank"] * 1e9 * 1e-3 == pytest.approx(np.array(hops) * operations_of_a_hop())
    assert table["peak_gflops_per_rank"][1] == 2 * table["peak_gflops_per_rank"][0]


@pytest.mark.usefixtures("a_millisecond_each")
def test_the_same_four_sources_are_solved_both_ways(tmp_path, monkeypatch):
    groups, solve = [], DiracSolver._solve
    monkeypatch.setattr(
        DiracSolver, "_solve", lambda s, b, norms, *rest: groups.append(norms) or solve(s, b, norms, *rest)
    )
    table = table_of("sources --lattice 2x2x2x4", tmp_path)
    assert len(set(groups[-1])) == 4 and [[norm] for norm in groups[-1]] == groups[1:-1]
    assert table["iterations"][0] > 10


@pytest.mark.usefixtures("a_millisecond_each")
def test_options_override_a_workload(tmp_path):
    table = table_of("trajectory --workload B --lattice 2x2x2x2 --steps 9 --thermalize 3 --trajectories 2", tmp_path)
    assert (table["lattice"][0], table["steps"][0]) == ("2x2x2x2", 9)
    assert table["seconds_accepted"] == pytest.approx(table["seconds"] / table["acceptance"])


@pytest.mark.usefixtures("a_millisecond_each")
def test_clover_quarks_are_timed_with_their_term(tmp_path, monkeypatch):
    timed, iterate = set(), FermionMatrix.iterate
    monkeypatch.setattr(FermionMatrix, "iterate", lambda m, *rest: timed.add(m.quarks.csw) or iterate(m, *rest))
    assert table_of("cg --lattice 2x2x2x2 --csw 1.5", tmp_path)["csw"].tolist() == [1.5, 1.5]
    table_of("trajectory --workload clover --lattice 2x2x2x2 --thermalize 3 --trajectories 2", tmp_path)
    assert sorted(timed) == pytest.approx([1.5, 1.90952], abs=1e-5)


def test_scaling_compares_the_launched_ranks_with_one(tmp_path):
    words = ["scaling", "--lattice", "4x4x4x8", "--seconds", "0.01"]
    run_program("benchmark", *words, "--out", tmp_path / "table.csv", ranks=2)
    table = read_table(tmp_path / "table.csv")
    assert (table["ranks"].tolist(), table["face_sites"].tolist()) == ([1, 2], [0, 128])
    assert table["cg_speedup"] == pytest.approx(table["cg_seconds"][0] / table["cg_seconds"])
    for cost in ("message_seconds", "sum_seconds"):
        assert table[cost][0] == 0 < table[cost][1]
    with pytest.raises(InputError, match="several ranks"):
        benchmark.main(words)
