"""Rows and fields of another chain are refused or left out, always with a word, and the advice then works."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from denseqcd.analytics import analyze
from denseqcd.analytics.ensembles.ensemble import select
from denseqcd.drivers import hmc, measure
from denseqcd.lattice import InputError, read_gauge, read_table, write_gauge, write_table
from denseqcd.solvers import Chain
from denseqcd.solvers.batch import job
from support import twins
from support.dense_quarks import on_one_rank
from support.programs import ROOT
from support.runs import contents, small

KEPT, FIELD = Path("run/measurements_mu.csv"), "configs/config_00000004.h5"
OWN = {"lattice": "2x2x2x2", "trajectories": 3, "save_every": 1, "seed": 2**64 - 1}
OTHERS = {"beta": 5.1, "kappa": 0.11, "kappa_spatial": 0.0, "mu": 0.4, "pion_source": 0.1, "seed": 1}
OTHERS |= {"lattice": "2x2x2x4", "start": "cold"}


@pytest.fixture(scope="module")
def chains(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chains")
    for name, changes in {"run": {}, **{name: {name: value} for name, value in OTHERS.items()}}.items():
        Chain(small(**OWN | changes), folder / name).run()
        measure.main([str(folder / name), "--mu", "0.3,0.35"])
    return folder


@pytest.fixture(autouse=True)
def a_measured_run(chains):
    shutil.copytree(chains / "run", "run")


def rotated(field):
    """By the centre of SU(3), which keeps the plaquette."""
    links = np.array(field)
    links[0, ..., 3, :, :] *= np.exp(2j * np.pi / 3)
    return on_one_rank(links)


@pytest.mark.parametrize("other", OTHERS)
def test_a_leftover_table_is_refused_until_measure_sets_it_aside(chains, other):
    sound = analyze("run")
    shutil.copy(chains / other / KEPT.name, KEPT)
    if other.startswith("kappa"):
        analysis = analyze("run")
        assert analysis.table["measurements"] == [0] and f"{other} is not the run's" in analysis.notes[0]
    else:
        with pytest.raises(
            InputError, match=r"measurements_mu\.csv: .* not belong to this chain.* `denseqcd measure run`"
        ):
            analyze("run")
    with pytest.warns(UserWarning, match="not of this chain. They were moved to run/foreign_measurements_1.csv"):
        measure.main(["run", "--mu", "0.3,0.35"])
    np.testing.assert_equal(read_table("run/foreign_measurements_1.csv"), read_table(chains / other / KEPT.name))
    np.testing.assert_equal(analyze("run").reweighted, sound.reweighted)


def test_rows_beyond_the_history_are_left_out(chains):
    sound, foreign = analyze("run"), read_table(chains / "beta" / KEPT.name)
    write_table("run/measurements.csv", foreign | {"trajectory": foreign["trajectory"] + 50})
    analysis = analyze("run")
    np.testing.assert_equal((analysis.table, analysis.reweighted), (sound.table, sound.reweighted))
    assert "measurements.csv: the rows of 3 trajectories from 53 to 55 are left out" in analysis.notes[0]


def test_a_foreign_row_is_noticed_among_the_skipped_trajectories(chains):
    write_table("run/measurements.csv", select(read_table(chains / "seed" / KEPT.name), [0]))
    with pytest.raises(InputError, match=r"trajectory 3 .* move this one out"):
        analyze("run", skip=1)
    shutil.move("run/measurements.csv", "elsewhere.csv")
    assert analyze("run", skip=1).table["measurements"] == [2]


def test_rows_that_cannot_be_checked_are_not_used_silently():
    table = read_table(KEPT)
    write_table(KEPT, {name: v for name, v in table.items() if not name.startswith(("plaquette", "polyakov"))})
    assert "cannot be checked that they belong to this chain" in analyze("run").notes[0]


def test_a_history_that_was_rounded_is_still_the_chains():
    history = read_table("run/history.csv")
    write_table("run/history.csv", {n: v.round(4) if v.dtype.kind == "f" else v for n, v in history.items()})
    measure.main(["run"])
    assert analyze("run").table["measurements"] == [3]


def test_the_history_of_another_chain_is_refused(chains):
    for name in ("history.csv", KEPT.name):
        shutil.copy(chains / "beta" / name, "run")
    for program in (analyze, lambda folder: measure.main([folder])):
        with pytest.raises(InputError, match="do not belong to the same chain"):
            program("run")


@pytest.mark.parametrize("other", [*OTHERS, "trajectory", "unlabelled"])
@pytest.mark.parametrize("words", [[], ["--pion-correlator", "--average"]])
def test_a_foreign_field_is_refused_by_name(chains, other, words):
    if other == "unlabelled":
        Path("run", FIELD).unlink()
        write_gauge(f"run/{FIELD}", on_one_rank(twins.random_links((2, 2, 2, 2))))
    else:
        shutil.copy(chains / other / FIELD if other in OTHERS else "run/configs/config_00000003.h5", f"run/{FIELD}")
    before, cause = contents(Path()), "another plaquette" if other in ("start", "unlabelled") else f"{other} = "
    with pytest.raises(InputError, match=f"{FIELD} is not of the chain in run: it has {cause}"):
        measure.main(["run", *words])
    assert contents(Path()) == before


def test_measure_goes_on_without_the_foreign_field_and_takes_it_by_name(chains):
    shutil.copy(chains / "lattice" / FIELD, "run/configs/config_00000099.h5")
    with pytest.raises(InputError, match="lattice = 2x2x2x4, not 2x2x2x2"):
        measure.main(["run"])
    shutil.move("run/configs/config_00000099.h5", "other.h5")
    for path, count in (("run", 3), ("other.h5", 1)):
        measure.main([path, "--out", f"{count}.csv"])
        assert len(read_table(f"{count}.csv")["mu"]) == count


def test_fields_that_the_history_lacks_or_that_are_there_twice_are_left_out():
    write_gauge("run/configs/config_00000099.h5", on_one_rank(twins.random_links((2, 2, 2, 2))))
    shutil.copy(f"run/{FIELD}", "run/configs/config_4.h5")
    with pytest.warns(UserWarning, match="trajectory 99 are left out"), pytest.warns(match="same trajectory"):
        measure.main(["run", "--out", "t.csv"])
    assert read_table("t.csv")["trajectory"].tolist() == [3, 4, 5]


def test_a_field_with_the_right_plaquette_and_another_polyakov_loop_is_refused():
    write_gauge("rotated.h5", rotated(read_gauge(f"run/{FIELD}")))
    shutil.move("rotated.h5", f"run/{FIELD}")
    before = KEPT.read_bytes()
    with pytest.raises(InputError, match="trajectory 4 have another Polyakov loop"):
        measure.main(["run"])
    assert KEPT.read_bytes() == before


def test_the_journal_of_a_replaced_file_is_not_used(monkeypatch):
    monkeypatch.setattr(job, "discard_journal", lambda folder: None)
    field, densities = read_gauge(f"run/{FIELD}"), []
    for links, out in ((field, "t.csv"), (rotated(field), "t.csv"), (rotated(field), "fresh.csv")):
        Path("a.h5").unlink(missing_ok=True)
        write_gauge("a.h5", links)
        measure.main(["a.h5", "--kappa", "0.15", "--mu", "1", "--out", out])
        densities.append(read_table(out)["isospin_density"][0])
    assert densities[0] != densities[1] == densities[2]


def test_a_run_of_the_first_release_is_measured_and_analysed_whole():
    shutil.copytree(ROOT / "tests/data/version_1/run", "old")
    hmc.main(["--out", "old"])
    measure.main(["old", "--mu", "0.3,0.31"])
    analysis = analyze("old")
    assert (analysis.table["trajectories"], analysis.reweighted["measurements"]) == (2, 1)
    assert not any("left out" in note for note in analysis.notes)
