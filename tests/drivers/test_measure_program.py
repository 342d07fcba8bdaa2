import argparse
import re
import runpy
import shlex
import shutil
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
import pytest

from denseqcd.analytics import average_correlators
from denseqcd.drivers import hmc, measure
from denseqcd.drivers._benchmarks import exact as benchmark_exact
from denseqcd.lattice import InputError, read_gauge, read_table, write_gauge
from denseqcd.solvers import Chain, Parameters, measure_fields
from denseqcd.solvers.batch import measure_tasks
from denseqcd.solvers.observables import exact
from support import twins
from support.dense_quarks import TRACES, assert_row_is, dense_observables, on_one_rank
from support.programs import ROOT, command, environment
from support.runs import contents, run_script, small

KEPT = Path("run/measurements_mu.csv")


@pytest.fixture(scope="module")
def saved_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved") / "run"
    Chain(small(trajectories=3, save_every=1), folder).run()
    return folder


@pytest.fixture(autouse=True)
def beside_a_run_and_two_files(saved_run):
    shutil.copytree(saved_run, "run")
    write_gauge("a.nersc", on_one_rank(twins.random_links((2, 2, 2, 4))))
    write_gauge("=b.lime", on_one_rank(twins.random_links((3, 2, 2, 2))))


@pytest.fixture
def computed(monkeypatch):
    """The μ of every row that is really computed."""
    mus, measure_rows = [], measure_tasks.measure_rows
    monkeypatch.setattr(measure_tasks, "measure_rows", lambda *a: mus.extend(a[2]) or measure_rows(*a))
    return mus


def call(line):
    measure.main(shlex.split(line))


def table_of(line):
    call(f"{line} --out table.csv")
    return read_table("table.csv")


def test_files_give_a_row_for_each_mu_in_the_order_given(capsys):
    table = table_of("a.nersc =b.lime --kappa 0.16 --mu 1.1,-0.4 --pion-source 0.2 --boundary -1,1,1,-1")
    assert table["file"].tolist() == ["a.nersc", "a.nersc", "=b.lime", "=b.lime"]
    assert table["mu"].tolist() == [1.1, -0.4] * 2
    links = twins.random_links((3, 2, 2, 2))
    assert_row_is(table, dense_observables(links, 0.16, -0.4, pion_source=0.2, boundary=(-1, 1, 1, -1)), row=3)
    assert_row_is(table, {"plaquette": twins.plaquette(links), "polyakov_im": twins.polyakov_loop(links).imag}, row=3)
    call("run/configs/config_00000004.h5")
    names, cells = map(str.split, capsys.readouterr().out.splitlines())
    printed = dict(zip(names, cells, strict=True))
    expected = dense_observables(np.asarray(read_gauge("run/configs/config_00000004.h5")), 0.1, 0.3)
    assert [float(printed[name]) for name in TRACES] == pytest.approx([expected[name] for name in TRACES], rel=1e-7)


def test_two_ranks_give_the_table_of_one_and_stochastic_values_agree_with_exact_ones():
    lines = [
        "run --mu 0.2,0.9",  # the ranks share out the fields
        "=b.lime --kappa 0.12 --mu 0.2,0.9,2",  # the values of μ
        "a.nersc --kappa 0.12 --mu 0.7 --method stochastic --noise-vectors 8",  # the lattice
    ]
    script = "import sys; from denseqcd.drivers.measure import main; [main(line.split()) for line in sys.argv[1:]]"
    run_script(script, *(f"{line} --out {index}.csv" for index, line in enumerate(lines)), ranks=2)
    KEPT.unlink()
    for index in (0, 1):
        table_of(lines[index])
        assert Path(f"{index}.csv").read_bytes() == Path("table.csv").read_bytes()
    truth, one, two = table_of("a.nersc --kappa 0.12 --mu 0.7"), table_of(lines[2]), read_table("2.csv")
    for name in TRACES:
        assert two[name] == pytest.approx(one[name], abs=1e-8)
        assert abs(two[name] - truth[name]) < 4 * two[f"{name}_err"]


@pytest.mark.parametrize("method", ["exact", "stochastic"])
def test_a_run_gives_what_its_chain_measured(method, computed):
    Chain(small(trajectories=2, save_every=1, measure_every=1, measure_method=method, noise_vectors=3), "own").run()
    shutil.move("own/measurements.csv", "chain.csv")
    table_of("own")
    assert Path("table.csv").read_text() == Path("chain.csv").read_text()
    assert Path("own/measurements_mu.csv").read_text() == Path("chain.csv").read_text()
    Path("own/measurements_mu.csv").unlink()
    shutil.move("chain.csv", "own/measurements.csv")
    call("own")
    assert computed == [0.3, 0.3]


def test_the_kept_table_grows_and_nothing_is_done_twice_or_lost(computed):
    call("run --mu 0.5")
    first = read_table(KEPT)
    Chain(small(trajectories=4, save_every=1), "run").run()
    assert table_of("run --mu 0.7,0.5")["trajectory"].tolist() == [3, 3, 4, 4, 5, 5, 6, 6]
    assert sorted(computed) == [0.5] * 4 + [0.7] * 4
    assert table_of("run --mu 0.5 --method stochastic --noise-vectors 3")["method"].tolist() == ["stochastic"] * 4
    call("run --mu 0.5,0.9 --determinant-only")
    with pytest.warns(UserWarning, match="do not go to"):
        assert table_of("run --mu 0.1 --kappa 0.05")["kappa_spatial"].tolist() == [0.05] * 4
    kept = read_table(KEPT)
    assert kept["mu"].tolist() == [0.5, 0.7, 0.9] * 4
    assert kept["condensate"][:9:3].tolist() == first["condensate"].tolist()
    assert np.isnan(kept["condensate"][2::3]).all()
    assert np.isfinite(table_of("run --mu 0.9")["condensate"]).all()
    assert not list(Path().rglob("*.resume"))


def test_every_run_of_a_scan_keeps_its_own_rows():
    Chain(small(trajectories=1, save_every=1, mu=0.6, kappa_spatial=0), "scan/b").run()
    shutil.move("run", "scan/a")
    table = table_of("scan")
    assert list(zip(table["run"], table["mu"], table["kappa_spatial"], strict=True))[2:] == [
        ("scan/a", 0.3, 0.1),
        ("scan/b", 0.6, 0),
    ]
    assert [len(read_table(f"scan/{name}/measurements_mu.csv")["mu"]) for name in "ab"] == [3, 1]


def test_a_killed_job_resumes_and_equals_one_made_in_one_go(computed):
    line = "a.nersc =b.lime --kappa 0.15 --mu 0:2:12 --out"
    process = subprocess.Popen(command("measure", *shlex.split(line), "cut.csv"), env=environment())
    try:
        while not any(log.stat().st_size > 4000 for log in Path().glob("cut.csv.resume/*.points")):
            assert process.poll() is None
            time.sleep(0.002)
    finally:
        process.kill()
        process.wait()
    call(f"{line} cut.csv")
    assert 0 < len(computed) < 23
    call(f"{line} whole.csv")
    assert Path("cut.csv").read_bytes() == Path("whole.csv").read_bytes()
    assert not Path("cut.csv.resume").exists()


def test_a_damaged_field_loses_no_earlier_work(computed):
    path = Path("run/configs/config_00000005.h5")
    whole = path.read_bytes()
    path.write_bytes(whole[:-5000] + bytes(100) + whole[-4900:])
    with pytest.raises(InputError, match=path.name):
        call("run")
    path.write_bytes(whole)
    call("run")
    assert len(computed) == len(read_table(KEPT)["mu"]) == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a.nersc", "give --kappa"),
        ("a.nersc missing --kappa 0.1 --out t.csv", "missing"),
        ("run a.nersc", "either gauge files or run folders"),
        ("run/configs", "no run in"),
        ("run --mu 99", "mu is 99"),
        ("run --method stochastic --determinant-only", "cannot give the determinant"),
        ("run --out run/measurements.csv", "run's own files"),
        ("run --out a.nersc", "overwrite a gauge file"),
        ("run --lattice 4x4x4x4", "holds a 2x2x2x4 lattice"),
        ("run --average", "without --pion-correlator"),
        ("run --pion-correlator --seed 0", "--seed has no meaning"),
        ("run --pion-correlator --pion-source 0.1", "without a pion source"),
        ("run --pion-correlator --source-site 0,0,0,4", "t is 4"),
        ("run --pion-source 0.1", "--method stochastic"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(line, message, monkeypatch):
    monkeypatch.setattr(exact, "available_memory", lambda: 9 * 10**6)
    before = contents(Path())
    with pytest.raises(InputError, match=message):
        call(line)
    assert contents(Path()) == before


def test_the_mean_correlator_gives_the_mass_with_errors_that_know_the_correlations():
    rng, t, count = np.random.default_rng(0), np.arange(12), 400
    sizes, masses = 1 + 0.2 * rng.normal(size=count), 5 + 0.003 * rng.normal(size=count)
    fields = sizes[:, None] * (np.exp(-masses[:, None] * t) + np.exp(-masses[:, None] * (12 - t))) * 1e-9
    values = np.ravel(fields)
    table = average_correlators({"mu": 0 * values, "t": np.arange(len(values)) % 12, "pion_correlator": values})
    assert table["pion_correlator"] == pytest.approx(fields.mean(axis=0), rel=1e-12, abs=0)
    assert table["pion_correlator_err"] / table["pion_correlator"] == pytest.approx([0.2 / 20] * 12, rel=0.25)
    assert table["effective_mass_err"][1:] == pytest.approx([0.003 / 20] * 11, rel=0.25)
    assert (abs(table["effective_mass"] - 5) < 4 * table["effective_mass_err"])[1:].all()


def test_the_benchmark_compares_equal_things():
    parser = argparse.ArgumentParser()
    benchmark_exact.add_options(parser)
    table = benchmark_exact.measure(parser.parse_args(["--lattice", "2x2x2x2"]))
    assert table["difference"][0] < 1e-11
    assert table["speedup"] == table["dense_seconds"] / table["seconds"]


def test_the_manual_and_the_example_run(capsys):
    page = (ROOT / "docs" / "measurements.md").read_text("utf-8")
    lines = re.findall(r"^(?:mpirun -n \d+ )?denseqcd (hmc|measure) (.*)$", page, re.MULTILINE)
    assert len(lines) >= 6
    for program, line in lines:
        {"hmc": hmc, "measure": measure}[program].main(shlex.split(line, comments=True))
    for script in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(script, {})
    options = set(re.findall(r"`(--[a-z-]+)", page))
    assert options >= set(measure._parser().option_names()) - {"-h", "--help"}
    capsys.readouterr()
    runpy.run_path(str(ROOT / "examples" / "density_of_one_field.py"))
    densities = [float(line.split()[1]) for line in capsys.readouterr().out.splitlines()[1:]]
    assert (densities[0], densities[-1]) == pytest.approx((0, 12), abs=0.05)


def test_a_given_kappa_does_not_drop_the_files_other_parameters_in_silence():
    Chain(Parameters(lattice="2x2x2x2", kappa=0.1, mu=0.3, pion_source=0.2, thermalize=0, trajectories=0), "R").run()
    with pytest.warns(UserWarning, match="with mu = 0.3, pion_source = 0.2, but is measured with mu = 0.0, pion_so"):
        assert measure_fields("R/checkpoint.h5", kappa=0.12)["mu"].tolist() == [0]
    with warnings.catch_warnings(action="error"):
        assert measure_fields("R/checkpoint.h5")["mu"].tolist() == [0.3]
        assert measure_fields("R/checkpoint.h5", kappa=0.12, mu=0, pion_source=0.2)["kappa"].tolist() == [0.12]
