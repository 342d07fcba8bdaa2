"""Each message that gives advice is provoked, and the advice is followed as it is written."""

import importlib
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from denseqcd.analytics import analyze
from denseqcd.analytics.ensembles.flags import FLAGS
from denseqcd.lattice import InputError, read_table, write_gauge, write_table
from denseqcd.solvers import Chain
from denseqcd.solvers.chains import chain_measurements
from denseqcd.solvers.observables import exact
from support import twins
from support.dense_quarks import on_one_rank
from support.runs import small
from support.synthetic_runs import write_run

TINY = {"lattice": "2x2x2x2", "trajectories": 2, "save_every": 1, "noise_vectors": 3}


def call(line):
    program, *words = shlex.split(line)
    importlib.import_module(f"denseqcd.drivers.{program}").main(words)


def follow(message, **placeholders):
    (line,) = re.findall(r"`denseqcd ([^`]*)`", str(message))
    call(re.sub(r"\b[A-Z]+\b", lambda word: str(placeholders[word[0]]), line))


def note(words):
    (found,) = [note for note in analyze("my run").notes if words in note]
    return found


def refusal(line, words):
    with pytest.raises(InputError, match=words) as caught:
        call(line)
    return caught.value


def test_from_a_run_without_fields_to_its_reweighting():
    Chain(small(**TINY | {"save_every": 0}), "my run").run()
    advice = note("not measured")
    with pytest.raises(InputError, match="no saved fields") as caught:
        follow(advice)
    follow(caught.value)
    follow(advice)
    assert analyze("my run").table["measurements"] == [2]
    follow(refusal("analyze 'my run' --reweighted r.csv", "nothing to reweight"), DIR="'my run'", LIST="0.3,0.32")
    assert analyze("my run").reweighted["mu"] == [0.32]


@pytest.mark.parametrize("source", [0, 0.5])
def test_reweighting_gets_the_exact_measurements_that_it_lacks(source):
    Chain(small(**TINY, mu=-0.3, pion_source=source, measure_every=1, measure_method="stochastic"), "my run").run()
    call("measure 'my run' --mu=-0.31")
    follow(note("no reweighting"))
    assert analyze("my run").reweighted["mu"].tolist() == [-0.31] + [-0.3] * bool(source)


def test_skipped_columns_are_filled_in():
    Chain(small(**TINY, pion_source=0.5, measure_every=1, no_source_columns="skip"), "my run").run()
    assert analyze("my run").table["quark_density_flag"] == ["missing"]
    follow(note("skipped"))
    analysis = analyze("my run")
    assert np.isfinite(analysis.table["quark_density"]) and not any("skipped" in n for n in analysis.notes)


def test_failed_columns_are_filled_in():
    settings = {"lattice": "2x2x2x4", "measure_method": "stochastic", "pion_source": 2, "kappa": 0.15, "mu": 1.25}
    with pytest.warns(UserWarning, match="failed"):
        Chain(small(**TINY | settings, measure_every=1, max_iterations=60), "my run").run()
    follow(note("failed"))
    assert not any("failed" in note for note in analyze("my run").notes)


def test_a_run_without_the_column_of_flags_gains_it_when_it_resumes():
    Chain(small(**TINY, pion_source=0.5, measure_every=1), "whole").run()
    with pytest.MonkeyPatch.context() as patch:
        row = chain_measurements.measure_in_chain
        patch.setattr(
            chain_measurements,
            "measure_in_chain",
            lambda *a: {n: v for n, v in row(*a).items() if n != "no_source_flag"},
        )
        Chain(small(**TINY | {"trajectories": 1}, pion_source=0.5, measure_every=1), "run").run()
    call("hmc --out run --trajectories 2")
    assert read_table("run/measurements.csv")["no_source_flag"][-1] == "ok"
    np.testing.assert_equal(analyze("run").table, analyze("whole").table)


def test_another_seed_makes_a_replica():
    Chain(small(**TINY), "runs/a").run()
    Chain(small(**TINY, steps=3), "runs/b").run()
    assert "a replica needs another --seed" in analyze("runs").notes[0]
    call("hmc runs/a/run.toml --seed 8 --out runs/c")
    assert analyze("runs").table["replicas"] == [2]


def test_more_steps_free_a_stuck_chain():
    settings = {"kappa": 0, "mu": 0, "tau": 3, "steps": 1, "inner_steps": [1], "start": "cold", "thermalize": 0}
    with pytest.warns(UserWarning, match="stuck"):
        Chain(small(**TINY | settings | {"trajectories": 22, "save_every": 0}), "my run").run()
    assert {"stuck", "low"} <= set(analyze("my run").table["acceptance_flag"][0].split("+"))
    follow(note("'stuck'"), RUN="'my run'", N=40, M=60)
    table = analyze("my run", skip=30).table
    assert table["acceptance"] > 0.7 and not {"stuck", "low", "tail"} & set(table["exp_minus_dH_flag"][0].split("+"))


@pytest.mark.parametrize(
    ("flag", "before", "after"),
    [
        ("short", {"count": 50}, {"count": 1000}),
        ("sign", {"count": 200, "s": 2.3}, {"count": 8000, "s": 2.3}),
        ("overlap", {"count": 1000, "other_mu": [1.0]}, {"count": 1000, "mu": 0.95, "other_mu": [1.0]}),
    ],
)
def test_longer_or_nearer_chains_clear_their_flags(flag, before, after):
    for name, settings in (("before", before), ("after", after)):
        write_run(Path(name), **settings)
        assert any(FLAGS[flag] in note for note in analyze(name).notes) == (name == "before")


def test_the_refusals_of_measure_name_options_that_work(monkeypatch):
    Chain(small(**TINY, pion_source=0.1), "run").run()
    write_gauge("a.nersc", on_one_rank(twins.random_links((2, 2, 2, 2))))
    refusal("measure a.nersc", "give --kappa")
    call("measure a.nersc --kappa 0.1")
    refusal("measure run --pion-correlator", "--pion-source 0")
    call("measure run --pion-correlator --pion-source 0")
    refusal("measure run --method stochastic --determinant-only", "use the exact one")
    call("measure run --method exact --determinant-only")
    kept = read_table("run/measurements_mu.csv")
    write_table("run/measurements_mu.csv", {name: values for name, values in kept.items() if name != "mu"})
    refusal("measure run", "move it away")
    shutil.move("run/measurements_mu.csv", "away.csv")
    monkeypatch.setattr(exact, "available_memory", lambda: 10**6)
    refusal("measure run", "--method stochastic")
    call("measure run --method stochastic")
    assert read_table("run/measurements_mu.csv")["method"].tolist() == ["stochastic"] * 2
