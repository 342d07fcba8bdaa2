"""Singular values and weights join the rows that a run has, and nothing is computed twice."""

import numpy as np
import pytest

from denseqcd.lattice import InputError, read_gauge
from denseqcd.lattice.io.run_rows import once, read_rows, singular_value_names, stacked
from denseqcd.lattice.io.tables import read_table
from denseqcd.solvers import Chain, Parameters, measure, measure_fields
from denseqcd.solvers.batch import measure_tasks
from denseqcd.solvers.linear.singular_values import Eigensolver
from denseqcd.solvers.observables import measurement
from support.programs import run_program

SETTINGS = {"lattice": "2x2x2x2", "mu": 0.8, "pion_source": 0.1, "pion_source_on": "even", "noise_vectors": 3}
SETTINGS |= {"thermalize": 3, "trajectories": 4, "steps": 5, "save_every": 2, "measure_every": 1}


def run_in(folder, **settings):
    Chain(Parameters(**SETTINGS | settings), folder).run()
    return folder


def forbid_new_rows(monkeypatch):
    def measure_rows(field, request, mus, noise):
        raise AssertionError("a row is measured again")

    monkeypatch.setattr(measure_tasks, "measure_rows", measure_rows)


def count_spectra(monkeypatch, most=np.inf):
    calls, lowest = [], Eigensolver.lowest

    def counted(solver, count):
        if len(calls) >= most:
            raise KeyboardInterrupt
        calls.append(count)
        return lowest(solver, count)

    monkeypatch.setattr(Eigensolver, "lowest", counted)
    return calls


@pytest.mark.parametrize("method", ["exact", "stochastic"])
def test_singular_values_join_the_rows_of_the_chain(tmp_path, monkeypatch, method):
    run = run_in(tmp_path / "run", measure_method=method)
    own = read_rows(run / "measurements.csv")
    forbid_new_rows(monkeypatch)
    with monkeypatch.context() as patch:
        count_spectra(patch, most=1)
        with pytest.raises(KeyboardInterrupt):
            measure_fields(run, singular_values=11)
    calls = count_spectra(monkeypatch)
    table = measure_fields(run, singular_values=11)
    assert calls == [11]
    fresh = measure(read_gauge(run / "configs" / "config_00000007.h5"), 0.15, 0.8, singular_values=11)
    assert table["singular_value_11"][1] == fresh["singular_value_11"][0]

    calls.clear()
    assert singular_value_names(measure_fields(run, singular_values=2)) == ["singular_value_1", "singular_value_2"]
    assert not singular_value_names(measure_fields(run))
    assert not calls
    merged = once(stacked([read_rows(run / "measurements_mu.csv"), own]))
    assert singular_value_names(merged) == [f"singular_value_{number}" for number in range(1, 12)]
    np.testing.assert_equal(
        merged["singular_value_11"], [np.nan, table["singular_value_11"][0], np.nan, *fresh["singular_value_11"]]
    )
    np.testing.assert_equal({name: merged[name] for name in own}, own)
    measure_fields(run, singular_values=12)
    assert calls == [12, 12]


def test_weights_join_the_rows_at_their_source(tmp_path, monkeypatch):
    run = run_in(tmp_path / "run")
    own = read_table(run / "measurements.csv")["log_source_weight"][1::2]
    before = measure_fields(run, pion_source=0, method="stochastic")
    with monkeypatch.context() as patch:
        forbid_new_rows(patch)
        estimate = measure_fields(run, pion_source=0, method="stochastic", weight_from=0.1)
        patch.setattr(measurement, "stochastic_log_ratio", None)
        np.testing.assert_equal(measure_fields(run, pion_source=0, method="stochastic", weight_from=0.1), estimate)
    np.testing.assert_equal({name: estimate[name] for name in before}, before)
    assert np.all(np.abs(estimate["log_weight_ratio"] - own) < 4 * estimate["log_weight_ratio_err"])

    measure_fields(run, pion_source=0)  # an exact row must not pass the estimate off as exact
    assert measure_fields(run, pion_source=0, weight_from=0.1)["log_weight_ratio"] == pytest.approx(own)
    measure_fields(run, pion_source=0, method="stochastic", weight_from=0.1)
    with pytest.warns(UserWarning, match="the rows do not go to"):
        measure_fields(run, pion_source=0, weight_from=0.1, pion_source_on="all")
    assert read_rows(run / "measurements_mu.csv")["log_weight_ratio"] == pytest.approx(own)
    assert np.all(measure_fields(run, pion_source=0, weight_from=0.2)["log_weight_ratio"] < own)


def test_text_among_the_singular_values_is_refused(tmp_path):
    (tmp_path / "rows.csv").write_text("trajectory,singular_value_1\n1,0.1\n2,small\n")
    with pytest.raises(InputError, match="singular_value_1"):
        read_rows(tmp_path / "rows.csv")


def test_the_programs_take_the_options(tmp_path):
    run = run_in(tmp_path / "run")
    shown = run_program(
        "measure", run, "--pion-source", 0.08, "--weight-from", 0.1, "--singular-values", 4, ranks=2
    ).stdout
    assert all(name in shown for name in ("log_weight_ratio", "singular_value_1", "singular_value_4"))
    alone = measure(read_gauge(run / "configs" / "config_00000007.h5"), 0.15, 0.8, singular_values=3)
    kept = read_table(run / "measurements_mu.csv")
    assert kept["singular_value_3"][1] == pytest.approx(alone["singular_value_3"][0], rel=1e-6)
    run_program("benchmark", "singular-values", run / "checkpoint.h5", "--count", 3, "--out", tmp_path / "speed.csv")
    speed = read_table(tmp_path / "speed.csv")
    assert speed["pion_source_on"].tolist() == ["all", "even"]
    assert speed["solves"] == pytest.approx(speed["seconds"] / speed["solve_seconds"])


@pytest.mark.filterwarnings("ignore:omitted parameters")
def test_a_run_keeps_its_number_and_may_change_it(tmp_path, monkeypatch):
    run, plain = run_in(tmp_path / "run", singular_values=2), run_in(tmp_path / "plain", seed=1)
    assert "singular_values" not in (plain / "run.toml").read_text()
    Chain(Parameters(trajectories=5, singular_values=3), run).run()
    Chain(Parameters(trajectories=6), run).run()
    own = read_table(run / "measurements.csv")
    assert np.isfinite(own["singular_value_2"]).all()
    assert np.isfinite(own["singular_value_3"]).tolist() == [False] * 4 + [True] * 2
    calls = count_spectra(monkeypatch)
    assert np.isfinite(measure_fields([plain, run])["singular_value_3"]).tolist() == [False] * 2 + [True] * 3
    assert not singular_value_names(measure_fields(run, mu=[0.7, 0.9]))
    assert calls == [3, 3]


def test_a_scan_takes_the_number_from_its_file(tmp_path):
    (tmp_path / "in.toml").write_text('lattice = "2x2x2x2"\nthermalize = 2\ntrajectories = 2\nsingular_values = 3\n')
    run_program("scan", "in.toml", "--out", "scan", cwd=tmp_path)
    run_program("scan", "--out", "scan", "--trajectories", 4, "--singular-values", 4, cwd=tmp_path)
    [run] = (tmp_path / "scan").glob("2x2x2x2*")
    table = read_table(run / "measurements.csv")
    assert np.isfinite([table["singular_value_3"], table["singular_value_4"]]).tolist() == [[True, True], [False, True]]
