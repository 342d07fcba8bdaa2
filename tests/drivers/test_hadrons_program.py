import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from denseqcd.analytics import hadron_masses
from denseqcd.analytics.ensembles.ensemble import read_ensembles
from denseqcd.analytics.hadrons.kept import kept_pion_mass
from denseqcd.drivers import hadrons, hmc, measure
from denseqcd.lattice import InputError, read_gauge, read_table, write_gauge, write_table
from denseqcd.lattice.io.run_rows import select
from denseqcd.solvers import Chain, hadron_correlator, hadron_correlators
from denseqcd.solvers.batch import hadron_job
from support import twins
from support.dense_quarks import on_one_rank
from support.programs import ROOT, run_program
from support.runs import small

KEPT = Path("run/hadron_correlators.csv")
KAPPA = 0.01


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for name, changes in {"run": {}, "replica": {"seed": 8}, "other": {"beta": 4.0, "trajectories": 2}}.items():
        values = {"lattice": "2x2x2x10", "kappa": KAPPA, "mu": 0, "steps": 6, "trajectories": 6, "save_every": 1}
        Chain(small(**values | changes), folder / name).run()
    return folder


@pytest.fixture(autouse=True)
def copied(runs, in_an_empty_folder):
    shutil.copytree(runs, ".", dirs_exist_ok=True)


@pytest.fixture
def measured(monkeypatch):
    """A list that grows with each field that is really measured."""
    calls, real = [], hadron_job.hadron_table
    monkeypatch.setattr(hadron_job, "hadron_table", lambda *arguments: calls.append(0) or real(*arguments))
    return calls


def main(line):
    return hadrons.main(shlex.split(line))


def fields(run="run"):
    return sorted(map(str, Path(run, "configs").iterdir()))


def assert_same(table, expected):
    for name in ("pion_correlator", "rho_correlator", "pcac_mass"):
        np.testing.assert_allclose(table[name], expected[name], rtol=1e-6)
    np.testing.assert_allclose(table["nucleon_correlator"][1], expected["nucleon_correlator"][1], rtol=1e-6)


def pion_mass(*folders, skip=0):
    (ensemble,), notes = read_ensembles(map(Path, folders), skip, []), []
    return kept_pion_mass({run.path: run.history for run in ensemble.replicas}, ensemble.point.values(), notes), notes


def test_heavy_quarks_reach_their_limits_and_only_replicas_are_pooled(capsys):
    assert main("run replica other --masses masses.csv --plot plots --out all.csv") == 0
    masses, static = read_table("masses.csv"), -np.log(2 * KAPPA)
    assert dict(zip(masses["ensemble"], masses["fields"], strict=True)) == {
        "beta4 kappa0.01 mu0": 2,
        "beta5 kappa0.01 mu0": 12,
    }
    limits = {"pion_mass": 2 * static, "rho_mass": 2 * static, "nucleon_mass": 3 * static}
    for name, limit in (limits | {"pcac_mass": np.sinh(2 * static) / 2}).items():
        np.testing.assert_allclose(masses[name], limit, rtol=1e-2 if name == "pcac_mass" else 1e-3)
        assert all("short" in flag for flag in masses[f"{name}_flag"])
    assert len(list(Path("plots").glob("*.png"))) == 2
    assert "pcac_mass is bare" in capsys.readouterr().out
    np.testing.assert_equal(hadron_masses(read_table("all.csv")), masses)
    mass, notes = pion_mass("run", "replica")
    assert (mass.value, mass.error) == pytest.approx((masses["pion_mass"][1], masses["pion_mass_err"][1]), rel=1e-9)
    assert not notes
    assert pion_mass("run", "replica", skip=1)[0].value != mass.value


def test_a_file_has_one_point_source_at_the_origin(capsys):
    main(f"{fields()[0]} --out one.csv")
    assert_same(read_table("one.csv"), hadron_correlator(read_gauge(fields()[0]), KAPPA))
    main(fields()[0])
    printed = capsys.readouterr().out.split()
    assert printed[:5] == ["t", "pion_correlator", "rho_correlator", "nucleon_correlator", "pcac_mass"]
    assert not KEPT.exists()


def test_every_option_reaches_the_correlator():
    write_gauge("field.nersc", on_one_rank(twins.random_links((3, 2, 2, 4))))
    options = {"kappa": 0.1, "csw": 1.2, "stout_steps": 1, "stout_rho": 0.05, "sources": 2, "source_type": "noise"}
    options |= {"smearing_radius": 0.8, "seed": 2**63}
    words = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
    main(f"field.nersc {words} --mu 0,0.2 --boundary 1,-1,1,1 --source-site 0,1,0,3 --out table.h5")
    table, field = read_table("table.h5"), read_gauge("field.nersc")
    expected = hadron_correlator(field, mu=0.2, boundary=(1, -1, 1, 1), source_site=(0, 1, 0, 3), **options)
    assert_same(select(table, table["mu"] == 0.2), expected)
    assert {table[name][0] for name in ("ensemble", "boundary", "csw")} == {"unknown", "papp", 1.2}


def test_a_run_keeps_each_setting_and_measures_nothing_twice(measured):
    first = hadron_correlators("other", sources=2)
    np.testing.assert_equal(hadron_correlators("other"), first)
    assert len(measured) == 2
    for changes in {"kappa": 0.02}, {"seed": 1}, {"csw": 1.0}, {"smearing_radius": 1.0}:
        assert hadron_correlators("other", sources=2, **changes)["pion_correlator"][1] != first["pion_correlator"][1]
    np.testing.assert_equal(hadron_correlators("other", sources=2), first)
    assert len(measured) == 10
    assert len(read_table("other" / Path(KEPT.name))["t"]) == 100
    assert not list(Path("other").glob("*.resume"))


def test_the_pion_mass_of_a_run_is_that_of_its_own_quarks_and_fields(measured):
    assert "missing" in pion_mass("run")[0].flags
    hadron_correlators("run", kappa=0.02)
    assert "missing" in pion_mass("run")[0].flags
    own = hadron_correlators("replica")
    shutil.copy("replica" / Path(KEPT.name), KEPT)
    mass, notes = pion_mass("run")
    assert "missing" in mass.flags
    assert "not of this chain" in notes[0]
    assert hadron_correlators("run")["pion_correlator"][1] != own["pion_correlator"][1]
    assert len(read_table(KEPT)["t"]) == 120  # nothing is lost
    assert pion_mass("run")[0].value == pytest.approx(-2 * np.log(2 * KAPPA), rel=1e-3)
    hadron_correlators("run")
    assert len(measured) == 18


def test_a_kept_table_may_be_sorted_and_extended_but_not_damaged(measured):
    expected, kept = hadron_correlators("other"), "other" / Path(KEPT.name)
    table = read_table(kept)
    write_table(kept, select(table, np.argsort(table["rho_correlator"])) | {"note": ["mine"] * 20})
    np.testing.assert_equal(hadron_correlators("other"), expected)
    assert len(measured) == 2
    hadron_correlators("other", kappa=0.02)
    assert read_table(kept)["note"].tolist().count("mine") == 20
    write_table(kept, select(table, slice(19)))
    with pytest.raises(InputError, match=r"one row for each of t = 0 to 9 of trajectory 4\. Mend"):
        hadron_correlators("other")


@pytest.mark.parametrize("paths", ["run", "files"])
def test_the_wall_time_stops_it_and_the_same_command_goes_on(paths, measured, capsys):
    line = f"{' '.join(fields())} --out t.csv" if paths == "files" else paths
    assert [main(f"{line} --walltime 1e-6") for _ in range(6)] == [75] * 5 + [0]
    assert len(measured) == 6
    assert "stopped by the wall time" in capsys.readouterr().out
    assert len(read_table("t.csv" if paths == "files" else KEPT)["t"]) == 60


def test_ranks_change_neither_the_sources_nor_the_results():
    words = [
        *fields()[:4],
        "--sources",
        2,
        "--source-type",
        "noise",
        "--seed",
        5,
        "--masses",
        "m.csv",
        "--out",
        "t.csv",
    ]
    stopped = run_program("hadrons", *words, "--walltime", "1e-6", ranks=2, status=None)
    assert stopped.returncode and "stopped by the wall time" in stopped.stdout
    assert "from earlier work" in run_program("hadrons", *words, ranks=3).stdout
    assert_same(read_table("t.csv"), hadron_correlators(fields()[:4], sources=2, source_type="noise", seed=5))
    assert read_table("m.csv")["fields"].tolist() == [4]


def test_tables_are_fitted_again_without_a_solve(measured):
    main(f"{' '.join(fields())} --window 1,4 --masses first.csv --out all.h5")
    main("other --csw 1 --out clover.csv")
    main("all.h5 --window 1,4 --masses again.csv")
    assert Path("again.csv").read_text() == Path("first.csv").read_text()
    main("all.h5 clover.csv --skip-fields 1 --masses both.csv")
    assert [read_table("both.csv")[name].tolist() for name in ("csw", "fields")] == [[0, 1], [5, 1]]
    assert len(measured) == 8
    with pytest.raises(InputError, match="--kappa has no meaning for a table"):
        main("clover.csv --kappa 0.1")


def test_a_file_gives_options_and_typed_ones_win():
    Path("my.toml").write_text(
        'Kappa = 0.03\nsources = 3\nsource-site = [0, 1, 0, 2]\nout = "-t.csv"\nwalltime = 01:00:00'
    )
    main("other my.toml --sources 2")
    assert_same(read_table("-t.csv"), hadron_correlators("other", kappa=0.03, sources=2, source_site=(0, 1, 0, 2)))


@pytest.mark.parametrize(
    ("line", "toml", "message"),
    [
        ("run --kappa 0", "", "kappa is 0"),
        ("run --pion-source 0.1", "", "give --pion-source 0"),
        ("run --sources 0", "", "sources is 0"),
        ("run --source-site 0,0,0,10", "", "t is 10"),
        ("run --source-type wall", "", "point, noise"),
        ("run --window 4", "", "two times"),
        ("run --skip-fields -1", "", "skip_fields"),
        ("run --out a.csv --masses a.csv", "", "two outputs"),
        ("run --out a --plot a", "", "both a file and the folder"),
        ("run --plot run/history.csv", "", "not a folder"),
        ("run --masses run/hadron_correlators.csv", "", "belongs to a run"),
        ("run/checkpoint.h5 --walltime 1h", "", "needs --out"),
        ("run/history.csv", "", "has no column t"),
        ("run run/history.csv", "", "must be tables too"),
        ("nowhere", "", "nowhere"),
        ("my.toml", "sources = 2", "give gauge files"),
        ("run my.toml", "sourcs = 2", "my.toml: unknown key .*did you mean sources"),
        ("run my.toml", "sources = true", "my.toml: sources must be a number"),
        ("run my.toml", 'out = "my.toml"', "overwrite the input"),
    ],
)
def test_bad_input_is_refused_before_any_solve(line, toml, message, measured):
    Path("my.toml").write_text(toml)
    with pytest.raises(InputError, match=message):
        main(line)
    assert not measured


def test_the_tables_of_measure_and_hadrons_do_not_replace_each_other():
    main("other --out hadrons.csv")
    measure.main(["other", "--pion-correlator", "--out", "pion.csv"])
    shutil.copy("other" / Path(KEPT.name), "copy.csv")
    with pytest.raises(InputError, match="not replaced"):
        measure.main(["other", "--pion-correlator", "--out", "hadrons.csv"])
    for line in ("--out pion.csv", "--out copy.csv", "--masses hadrons.csv"):
        with pytest.raises(InputError, match="not replaced"):
            main(f"other {line}")
    assert main("other --out hadrons.csv") == 0


def test_the_commands_of_the_manual_run():
    page = (ROOT / "docs" / "hadrons.md").read_text("utf-8").replace("4x4x4x12", "2x2x2x4")
    chain, masses = (line.partition("denseqcd ")[2] for line in page.splitlines() if "denseqcd " in line)
    assert hmc.main(chain.replace(" 20 ", " 2 ").replace(" 40 ", " 8 ").split()[1:]) == 0
    assert hadrons.main(masses.split()[1:]) == 0
    assert read_table("masses.csv")["fields"].tolist() == [2]
