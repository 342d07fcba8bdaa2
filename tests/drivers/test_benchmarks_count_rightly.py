"""The arithmetic of the benchmarks. How fast the machine is plays no part."""

import pytest

from denseqcd.drivers import _benchmark_cg, _benchmark_hopping, _benchmark_machine, benchmark
from denseqcd.lattice import InputError, read_table
from support.programs import run_program


@pytest.fixture
def a_millisecond_each(monkeypatch):
    def seconds_a_call(work, *_):
        work()
        return 1e-3

    for module in (_benchmark_cg, _benchmark_hopping, _benchmark_machine):
        monkeypatch.setattr(module, "seconds_a_call", seconds_a_call)
    monkeypatch.setattr(_benchmark_machine, "_STREAM_BYTES", 0)
    _benchmark_hopping.machine_limits.cache_clear()


def table_of(words, folder):
    benchmark.main([*words.split(), "--out", str(folder / "table.csv")])
    return read_table(folder / "table.csv")


@pytest.mark.usefixtures("a_millisecond_each")
def test_rates_count_1320_operations_a_site(tmp_path):
    table = table_of("hopping --lattice 4x4x4x4,3x3x3x3 --precision single", tmp_path)
    assert table["gflops_per_rank"] == pytest.approx([1320 * 256e-6, 1320 * 81e-6])
    assert table["fraction_of_peak"] == pytest.approx(table["gflops_per_rank"] / table["peak_gflops_per_rank"])
    assert table["memory_gb_per_s_per_rank"] == pytest.approx(2**25 / 1e6)
    table = table_of("cg --lattice 4x4x4x4", tmp_path)
    assert table["gflops_per_rank"] == pytest.approx(10 * 2 * 1320 * 256e-6)
    assert table["peak_gflops_per_rank"][1] == 2 * table["peak_gflops_per_rank"][0]


@pytest.mark.usefixtures("a_millisecond_each")
def test_options_override_a_workload(tmp_path):
    table = table_of("trajectory --workload B --lattice 2x2x2x2 --steps 9 --thermalize 3 --trajectories 2", tmp_path)
    assert (table["lattice"][0], table["steps"][0]) == ("2x2x2x2", 9)
    assert table["seconds_accepted"] == pytest.approx(table["seconds"] / table["acceptance"])


def test_scaling_compares_the_launched_ranks_with_one(tmp_path):
    words = ["scaling", "--lattice", "4x4x4x8", "--seconds", "0.01"]
    run_program("benchmark", *words, "--out", tmp_path / "table.csv", ranks=2)
    table = read_table(tmp_path / "table.csv")
    assert (table["ranks"].tolist(), table["face_sites"].tolist()) == ([1, 2], [0, 128])
    assert table["cg_speedup"] == pytest.approx(table["cg_seconds"][0] / table["cg_seconds"])
    with pytest.raises(InputError, match="several ranks"):
        benchmark.main(words)
