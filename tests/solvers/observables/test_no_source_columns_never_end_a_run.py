"""With a pion source, the columns of D alone may be skipped or may fail, and nothing else changes."""

import json
import math
import warnings
from pathlib import Path

import numpy as np
import pytest

from denseqcd.drivers import hmc
from denseqcd.drivers import measure as program
from denseqcd.lattice import ConvergenceError, InputError, read_gauge, read_table, write_gauge
from denseqcd.lattice.io.journal import Journal
from denseqcd.solvers import Chain, measure
from denseqcd.solvers.batch import job, measure_tasks
from denseqcd.solvers.linear import propagator
from support import twins
from support.dense_quarks import TRACES, dense_observables, on_one_rank, smooth_links
from support.runs import FIXED, SMALL, links, options, small

ALONE = [f"{name}_no_source{end}" for name in TRACES for end in ("", "_err")] + ["isospin_density_no_source_noise"]
MEASURED = {"pion_source": 0.5, "measure_every": 1, "save_every": 1, "noise_vectors": 3}


@pytest.fixture
def solves(monkeypatch):
    """A list with an entry for each group of solves of D alone."""
    calls, solve = [], propagator.DiracSolver.solve_many
    monkeypatch.setattr(propagator.DiracSolver, "solve_many", lambda *a: calls.append(1) or solve(*a))
    return calls


def assert_lacks_only_those_columns(table, whole, flag):
    assert set(table["no_source_flag"]) == {flag}
    for name in set(whole) - {"no_source_flag"}:
        np.testing.assert_array_equal(table[name], np.nan if name in ALONE else whole[name], err_msg=name)
    assert all(np.isfinite(whole[name]).all() for name in ALONE)


@pytest.mark.parametrize("method", ["exact", "stochastic"])
def test_skipping_changes_no_other_column_and_solves_nothing_for_it(method, solves):
    field, settings = on_one_rank(twins.random_links((2, 2, 2, 4))), {"method": method, "noise_vectors": 3}
    skipped = measure(field, 0.15, [0.2, 1], pion_source=0.1, no_source_columns="skip", **settings)
    assert not solves
    assert_lacks_only_those_columns(skipped, measure(field, 0.15, [0.2, 1], pion_source=0.1, **settings), "skipped")
    no_source = measure(field, 0.15, 0.2, no_source_columns="skip", **settings)
    assert (no_source["no_source_flag"], no_source["condensate_no_source"]) == ("ok", no_source["condensate"])
    with pytest.raises(InputError, match="no_source_columns must be one of measure, skip"):
        measure(field, 0.15, no_source_columns=False)


def test_a_solve_that_fails_is_flagged_and_not_tried_for_the_next_vector(solves):
    field, settings = on_one_rank(twins.random_links((2, 2, 2, 4))), {"method": "stochastic", "noise_vectors": 8}
    with pytest.warns(UserWarning, match=r"at mu = 1\.25 the _no_source columns are NaN.* 60 iterations"):
        failed = measure(field, 0.15, 1.25, pion_source=2, max_iterations=60, **settings)
    assert len(solves) == 1
    whole = measure(field, 0.15, 1.25, pion_source=2, **settings)
    assert_lacks_only_those_columns(failed, whole, "failed")
    for source in (0, 0.01):
        with pytest.raises(ConvergenceError):
            measure(field, 0.15, 1.25, pion_source=source, max_iterations=60, **settings)


@pytest.mark.parametrize(("kappa", "kappa_spatial"), [(0.125, 0.125), (0.5, 0)])
def test_a_zero_mode_spares_the_values_with_the_source_and_those_at_other_mu(kappa, kappa_spatial):
    cold, mus = smooth_links((2, 2, 2, 2), 0), np.arange(-3, 12) / 10
    settings = {"kappa_spatial": kappa_spatial, "boundary": (1, 1, 1, 1), "pion_source": 0.3}
    with pytest.warns(UserWarning, match=r"at mu = 0\.0 the determinant and .* singular"):
        table = measure(on_one_rank(cold), kappa, [0, 0.4], **settings)
    assert table["no_source_flag"].tolist() == ["failed", "ok"]
    assert np.isnan([table[name][0] for name in (*ALONE, "log_abs_det", "det_phase", "log_source_weight")]).all()
    d = twins.dense_wilson(cold, kappa, 0, kappa_spatial, (1, 1, 1, 1))
    squares = np.linalg.svd(d, compute_uv=False) ** 2
    assert table["pion_condensate"][0] == pytest.approx(24 * 0.3 * np.mean(1 / (squares + 0.09)), rel=1e-10)
    with pytest.warns(UserWarning, match="singular"):
        many = measure(on_one_rank(cold), kappa, mus, determinant_only=True, **settings)
    assert (many["no_source_flag"] == "failed").tolist() == (mus == 0).tolist()
    assert many["log_abs_det"][7] == pytest.approx(dense_observables(cold, kappa, 0.4, **settings)["log_abs_det"])


def test_the_setting_may_change_on_resume_and_measure_fills_in_the_rest(solves):
    settings = MEASURED | {"measure_method": "stochastic"}
    whole = Chain(small(**settings), "whole")
    whole.run()
    hmc.main([*options(SMALL | FIXED | settings, trajectories=1), "--out", "run"])
    hmc.main(["--out", "run", "--trajectories", "3", "--no-source-columns", "skip"])
    hmc.main(["--out", "run", "--trajectories", "4"])
    assert links("run/checkpoint.h5") == links("whole/checkpoint.h5")
    assert read_table("run/measurements.csv")["no_source_flag"].tolist() == ["ok"] + ["skipped"] * 3
    solves.clear()
    program.main(["run", "--out", "skipped.csv"])
    assert not solves
    assert_lacks_only_those_columns(read_table("skipped.csv"), whole.measurements(), "skipped")
    for choice in ("measure", "skip"):  # the second must not undo the first
        program.main(["run", "--no-source-columns", choice])
        assert Path("run/measurements_mu.csv").read_text() == Path("whole/measurements.csv").read_text()
    assert len(solves) == 3 * 3


def test_a_chain_outlives_failures_and_a_higher_limit_mends_them():
    settings = MEASURED | {"measure_method": "stochastic", "pion_source": 2, "kappa": 0.15, "mu": 1.25}
    with pytest.warns(UserWarning, match="trajectory [3-6] of the chain .* no_source_flag = failed"):
        Chain(small(**settings, max_iterations=60), "run").run()
    whole = Chain(small(**settings))
    whole.run()
    assert_lacks_only_those_columns(read_table("run/measurements.csv"), whole.measurements(), "failed")
    with warnings.catch_warnings(action="error"):
        program.main(["run", "--max-iterations", "1e5"])
    kept = read_table("run/measurements_mu.csv")
    assert kept["condensate_no_source"].tolist() == whole.measurements()["condensate_no_source"].tolist()


def test_a_journaled_failure_stands_until_the_limit_changes(monkeypatch, solves):
    write_gauge("a.nersc", on_one_rank(twins.random_links((2, 2, 2, 4))))
    line = "a.nersc --kappa 0.15 --mu 1.25 --pion-source 2 --method stochastic --noise-vectors 3 --out t.csv"
    monkeypatch.setattr(job, "discard_journal", lambda folder: None)
    for _ in range(2):
        with pytest.warns(UserWarning, match="NaN"):
            program.main([*line.split(), "--max-iterations", "60"])
    assert len(solves) == 1
    program.main(line.split())
    assert read_table("t.csv")["no_source_flag"] == "ok"


def test_a_journal_of_the_first_release_resumes(monkeypatch):
    """The folder's name and the task's text are as that release wrote them."""
    Chain(small(trajectories=1, save_every=1, pion_source=0.5), "run").run()
    path = Path("run/configs/config_00000003.h5").resolve()
    row = {name: values.item() for name, values in measure(read_gauge(path), 0.1, 0.3, pion_source=0.5).items()}
    del row["no_source_flag"]
    identity = (
        f"({str(path)!r}, Request(kappa=0.1, kappa_spatial=0.1, pion_source=0.5, boundary=(1, 1, 1, -1), "
        "method='auto', noise_vectors=16, determinant_only=False, max_iterations=1), "
        "Noise(seed=7, event=3, stream=12938189037148899681), 0, None)"
    )
    journal = Journal("run/measure_4ed2892b.resume", {"program": "measure"})
    journal.claim()
    journal.append(0, json.dumps([identity, 0.3, row["plaquette"], [row | {"condensate": math.pi}]]).encode())
    journal.close()
    monkeypatch.setattr(measure_tasks, "measure_rows", None)
    program.main(["run"])
    kept = read_table("run/measurements_mu.csv")
    assert (kept["condensate"], kept["no_source_flag"]) == (math.pi, "ok")
    assert not journal.folder.exists()
