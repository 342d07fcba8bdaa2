"""--scale and --spacing in `analyze` and `scan`."""

import re
from pathlib import Path

import pytest

from denseqcd.drivers import analyze, flow, hadrons, hmc, scan
from denseqcd.lattice import InputError, read_table
from support.cold_runs import cold_run
from support.synthetic_runs import row_of, write_run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SCAN = "--lattice 2x2x2x2 --kappa 0.1 --mu 0.5 --thermalize 1 --trajectories 2 --out scan"


def run(program, line):
    return program.main(line.split())


def test_a_real_cold_run_sets_its_own_scale_as_flow_and_hadrons_state_it(capsys):
    run(hmc, "--lattice 4x4x4x8 --beta 4 --kappa 0.1 --thermalize 5 --trajectories 6 --save-every 1 --out cold")
    with pytest.raises(InputError, match="Run `denseqcd flow cold`"):
        run(analyze, "cold --scale cold --out table.csv")
    assert not Path("table.csv").exists()
    run(flow, "cold --scale scale.csv")
    run(hadrons, "cold --masses masses.csv")
    capsys.readouterr()
    run(analyze, "cold --scale cold --out table.csv")
    row, t0, masses = (row_of(read_table(f"{name}.csv")) for name in ("table", "scale", "masses"))
    assert row["spacing"] == pytest.approx(0.1539 / t0["t0"] ** 0.5)
    assert row["pion_mass_mev"] == pytest.approx(197.327 * masses["pion_mass"] / row["spacing"])
    assert (row["spacing_flag"], row["pion_mass_err"]) == (t0["t0_flag"], pytest.approx(masses["pion_mass_err"]))
    out = capsys.readouterr().out
    assert "sqrt(t0) = 0.1539(12) fm (two flavours, arXiv:1401.3270)" in out
    printed = [float(re.search(rf"(?m){name} = ([\d.]+)", out)[1]) for name in ("^a", "^m_pi", "m_pi L")]
    assert printed == pytest.approx([row["spacing"], row["pion_mass_mev"], 4 * row["pion_mass"]], rel=0.01)
    run(hmc, "--out cold --trajectories 8")
    with pytest.warns(UserWarning, match="lacks 2 of the 8 saved fields") as caught:
        run(analyze, "cold --scale cold")
    assert sum("lacks 2" in str(warning.message) for warning in caught) == 2


def test_only_the_scale_may_be_given_twice(capsys):
    for beta in (5.0, 5.5):
        cold_run(f"cold{beta}", count=6, beta=beta, mass=None)
        write_run(Path(f"dense/{beta}"), count=20, beta=beta)
    run(analyze, "--scale cold5.0 dense --scale=cold5.5 --sqrt-t0 0.15 --sqrt-t0-err 0.003")
    out = capsys.readouterr().out
    assert (out.count("sqrt(t0) = 0.1500(30) fm (as given)"), out.count("mu_mev")) == (2, 2)
    with pytest.raises(InputError, match="given twice"):
        run(analyze, "dense --spacing 0.1 --spacing 0.2")


def test_a_scan_checks_its_scale_before_it_runs_and_then_uses_it(monkeypatch):
    monkeypatch.setattr("denseqcd.analytics.Analysis.plot", lambda *_: [])
    cold_run("cold", count=6, kappa=0.1)
    for options, message in (
        ("--scale cold --beta 5,5.1", "beta = 5, not 5.1"),
        ("--spacing 0.1 --beta 5,5.1", "one --spacing"),
        ("--spacing -1", "spacing must be"),
        ("--scale nowhere", "does not exist"),
    ):
        with pytest.raises(InputError, match=message):
            run(scan, f"{SCAN} {options}")
        assert not Path("scan").exists()
    assert not run(scan, f"{SCAN} --scale cold")
    row = row_of(read_table("scan/analysis.csv"))
    assert (row["mu_mev"], row["mu_over_pion_mass"]) == pytest.approx((961.6, 1), rel=0.03)
    with pytest.raises(InputError, match="one --spacing"):
        run(scan, "--out scan --beta 5.1 --spacing 0.1")
