"""The whole path from a scan over pion sources to the equation of state, against static quarks and direct runs."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from denseqcd.analytics import analyze
from denseqcd.analytics.ensembles import analysis_plots
from denseqcd.drivers import analyze as analyze_program
from denseqcd.drivers import measure, scan
from denseqcd.lattice import InputError, read_table
from support.made_up_isospin import source_scan
from support.programs import ROOT
from support.synthetic_runs import assert_agrees, row_of

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.timeout(7200)]

STATIC = "--lattice 2x2x2x4 --beta 0 --kappa 0.15 --kappa-spatial 0 --tau 1.5 --steps 4"
STOCHASTIC = "--tau 2 --measure-every 1 --measure-method stochastic --noise-vectors 4 --no-source-columns skip"
SOURCES = "--pion-source 0.015,0.03,0.05"
COMPARED = ("plaquette", "polyakov_isospin", "isospin_density", "condensate", "isospin_condensate")


@pytest.fixture(autouse=True)
def only_the_plots_of_this_subject(monkeypatch):
    def save(figure, path):
        if not path.name.startswith("history"):
            real(figure, path)

    real = analysis_plots.save_figure
    monkeypatch.setattr(analysis_plots, "_observable_figures", lambda *_: ())
    monkeypatch.setattr(analysis_plots, "_history_figure", lambda *_: None)
    monkeypatch.setattr(analysis_plots, "save_figure", save)


def test_a_scan_ends_with_both_tables_and_their_plots(capsys):
    words = f"{STATIC} --mu 0.9,1.2 --pion-source 0.03,0.1 --thermalize 9 --trajectories 8 --measure-every 1 --out s"
    scan.main(words.split())
    out = capsys.readouterr().out
    assert "extrapolated to zero pion source" in out and "sound_speed_squared" in out
    for name in ("extrapolated", "equation_of_state"):
        table = read_table(f"s/{name}.csv")
        assert table["mu"].tolist() == [0.9, 1.2] and all("short" in flag for flag in table["isospin_density_flag"])
    assert "few" in read_table("s/extrapolated.csv")["plaquette_flag"][0]
    kinds = sorted(path.name.partition("_2x")[0] for path in Path("s/plots").iterdir())
    assert kinds == ["condensation", "equation_of_state", "extrapolation", "extrapolation"]
    next(Path("s/plots").glob("condensation*")).write_text("mine")
    with pytest.raises(InputError, match="condensation"):
        scan.main(words.split())


def test_tables_are_written_or_refused(capsys):
    source_scan("runs", [0.6, 0.7], count=30)
    for option, folder, message in (
        ("--extrapolated", "0.6_0.003", "only in pion_source"),
        ("--equation-of-state", "0.6_0.003", "two or more"),
    ):
        with pytest.raises(InputError, match=message):
            analyze_program.main([f"runs/{folder}", option, "t.csv"])
    with pytest.warns(UserWarning, match="equation of state: flag 'coarse'"):
        analyze_program.main(["runs", "--out", "t.csv", "--extrapolated", "e.h5", "--equation-of-state", "p.csv"])
    assert "pressure" not in capsys.readouterr().out
    assert read_table("e.h5")["isospin_density"].tolist() == read_table("p.csv")["isospin_density"].tolist()
    with pytest.raises(InputError, match=r"p\.csv"):
        analyze_program.main(["runs", "--extrapolated", "p.csv"])


@pytest.mark.parametrize("sites", ["all", "even"])
def test_stochastic_weights_lead_to_a_nearby_source_as_exact_ones_do(sites):
    words = f"{STATIC} --mu 1 --pion-source 0.2 --pion-source-on {sites} --trajectories 20 --save-every 1 --out noisy"
    scan.main([*words.split(), "--measure-every", "0"])
    shutil.copytree("noisy", "exact")
    measure.main(["exact"])
    measure.main(["exact", "--pion-source", "0.1"])
    options = "--pion-source 0.1 --weight-from 0.2 --method stochastic --noise-vectors 32 --no-source-columns skip"
    measure.main(f"noisy {options}".split())
    noisy, exact = (row_of(analyze(name).reweighted, -1) for name in ("noisy", "exact"))
    assert (noisy["pion_source"], noisy["ensemble_pion_source"], noisy["measurements"]) == (0.1, 0.2, 20)
    assert noisy["effective_samples"] == pytest.approx(exact["effective_samples"], rel=0.1)
    shift = exact["polyakov_isospin"] - analyze("exact").table["polyakov_isospin"][0]
    assert noisy["polyakov_isospin"] == pytest.approx(exact["polyakov_isospin"], abs=0.3 * abs(shift))
    assert noisy["pion_condensate"] == pytest.approx(exact["pion_condensate"], rel=0.02)


def test_the_documented_scans_are_valid():
    lines = re.findall(r"denseqcd scan (.*)", (ROOT / "docs/isospin.md").read_text().replace("\\\n", ""))
    assert lines and all(scan.main([*shlex.split(line, comments=True), "--dry-run"]) == 0 for line in lines)


def report(name, pulls):
    rms = np.sqrt(np.mean(np.square(pulls)))
    print(f"{name}: {np.size(pulls)} values, rms {rms:.2f}, largest {np.abs(pulls).max():.2f}")


@pytest.mark.slow
def test_static_quarks_have_their_exact_density_and_pressure():
    mu = np.array([0.5, 0.75, 0.95, 1.15, 1.35, 1.6, 2.0])
    words = f"{STATIC} --pion-source 0.04,0.08,0.14 --pion-source-on even --trajectories 200 --measure-every 1"
    scan.main(f"{words} --no-source-columns skip --mu {','.join(map(str, mu))} --save-every 0 --out s".split())
    limits, matter = read_table("s/extrapolated.csv"), read_table("s/equation_of_state.csv")
    fine = np.linspace(0, 2, 2001)
    density = analysis_plots.heavy_dense_curves(0.15, 4, 8, fine)["isospin_density"]
    pressure = np.interp(mu, fine, np.append(0, np.cumsum(density[1:] + density[:-1])) * fine[1] / 2)
    exact = analysis_plots.heavy_dense_curves(0.15, 4, 8, mu) | {"pressure": pressure}
    for table, name in (*((limits, name) for name in COMPARED[1:]), (matter, "pressure")):
        report(name, (table[name] - exact[name]) / table[f"{name}_err"])
        for index in range(len(mu)):
            assert_agrees(row_of(table, index), name, exact[name][index])
    assert limits["isospin_density_err"].max() < 0.1 and matter["pressure_err"][-1] < 0.02 * pressure[-1]
    assert set(matter["density_from"]) == {"extrapolated"}
    assert all("warm" in flag for flag in matter["energy_density_flag"])


def assert_meet(name, one, other):
    pulls = [(one[n] - other[n]) / np.hypot(one[f"{n}_err"], other[f"{n}_err"]) for n in COMPARED]
    report(name, pulls)
    print(*(f"{table['isospin_density']} ± {table['isospin_density_err']}" for table in (one, other)))
    assert np.abs(pulls).max() < 3.5


def run_scan(points, out, options="", trajectories=200):
    words = f"{points} --thermalize 40 --save-every 4 {STOCHASTIC} {options} --trajectories {trajectories} --out {out}"
    scan.main(words.split())
    return analyze(out)


@pytest.mark.slow
def test_both_sources_meet_the_direct_run():
    """Below and above m_π/2. 4³×8 is too warm to condense: its dense matter is deconfined, and π vanishes as λ."""
    points = "--lattice 4x4x4x8 --mu 0.5,1.1"
    direct = run_scan(points, "direct").table
    even = run_scan(points, "even", f"{SOURCES} --pion-source-on even").extrapolated
    every = run_scan(points, "all", SOURCES, 120).extrapolated
    assert_meet("even against direct", even, direct)
    assert_meet("all against direct", every, direct)
    assert_meet("even against all", even, every)
    assert not even["pion_condensate"].any() and not every["pion_condensate"].any()


@pytest.mark.slow
def test_a_cold_small_volume_meets_the_direct_run():
    """Here π grows about as √λ, so neither λ nor λ² would be the right variable."""
    points = "--lattice 2x2x2x16 --mu 1.25"
    even = run_scan(points, "even", f"{SOURCES} --pion-source-on even").extrapolated
    assert_meet("even against direct", even, run_scan(points, "direct").table)
