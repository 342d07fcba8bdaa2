import re
import shlex
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from denseqcd.analytics.paper import figures
from denseqcd.analytics.paper.presets import PRESETS
from denseqcd.drivers import reproduce
from denseqcd.lattice.io.tables import read_table
from denseqcd.lattice.runtime.errors import InputError, RunError
from denseqcd.solvers import Chain, Parameters
from support.programs import ROOT, execute, launcher
from support.synthetic_paper import TINY

PAGE = (ROOT / "docs" / "reproduce.md").read_text()
ON_RANKS = """
from denseqcd.drivers import reproduce
from support.synthetic_paper import TINY
reproduce.PRESETS["quick"] = TINY
reproduce.run(reproduce.main)
"""


@pytest.fixture
def tiny(monkeypatch):
    """Tiny chains, and pictures that are not rendered."""
    monkeypatch.setitem(PRESETS, "quick", TINY)
    monkeypatch.setattr(figures, "picture_of", lambda panels, title: None)
    monkeypatch.setattr(figures, "save_figure", lambda picture, path: path.touch())


def main(line):
    return reproduce.main(shlex.split(line))


def files(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*") if path.is_file()}


def test_a_stopped_and_extended_run_gives_the_tables_of_an_unbroken_one_on_two_ranks(tiny, capsys):
    words = ["17", "20", "--statistics", "1.2", "--out", "ranks"]
    shown = execute([*launcher(2), sys.executable, "-c", ON_RANKS, *words], PYTHONPATH=str(ROOT / "tests")).stdout
    assert shown.count("matches the simulation at β = 5") == 1
    assert {path.read_bytes()[:4] for path in Path("ranks").glob("*.png")} == {b"\x89PNG"}

    assert main("1 --out one --walltime 0.001") == 75
    assert not list(Path("one").glob("*.*"))
    assert main("17 --out one") == 0
    assert "3 chains" in capsys.readouterr().out
    shared = {path: time for path, time in files("one/chains").items() if "2x2x2x2" in str(path)}
    assert main("1 --out one") == 0
    assert "3 finished" in capsys.readouterr().out
    assert shared and shared.items() < files("one/chains").items()
    assert main("17 20 --statistics 1.2 --out one") == 0
    for name in ("polyakovloopfulleffcmp", "mfeffvsmcefflangelage", "claims", "ensembles"):
        assert Path(f"one/{name}.csv").read_text() == Path(f"ranks/{name}.csv").read_text()

    table = read_table("one/avisodensvarnt.csv")
    (row,) = np.flatnonzero((table["source"] == "hmc") & (table["nt"] == 4) & (table["mu"] == 1.5))
    measured = read_table("one/chains/2x2x2x4_beta5_kappa0.15_mu1.5_seed1/measurements.csv")["isospin_density"]
    assert (table["measurements"][row], table["isospin_density"][row]) == (5, pytest.approx(measured.mean()))
    claims = read_table("one/claims.csv")
    assert claims["figure"].tolist() == ["polyakovloopfulleffcmp", "mfeffvsmcefflangelage"]
    assert read_table("one/ensembles.csv")["measurements"].tolist() == [6, 6, 6]

    done = files("one/chains") | files("one/effective")
    assert main("17 20 --statistics 1.2 --out one") == main("1 --statistics 9 --no-chains --out one") == 0
    assert files("one/chains") | files("one/effective") == done


def test_chains_that_failed_are_named_and_leave_their_figures_out(tiny, monkeypatch):
    def fail(chain):
        raise RunError("no luck")

    monkeypatch.setattr(Chain, "_advance", fail)
    with pytest.warns(UserWarning, match="not drawn.*nq"), pytest.raises(RunError, match=r"(?s)3 of 3 .*no luck"):
        main("7 18 --format pdf --out out")
    assert {path.name for path in Path("out").glob("*.*")} == {"hdisodens.csv", "hdisodens.pdf"}


def test_figures_are_drawn_from_chains_that_have_only_begun(tiny, monkeypatch):
    series = [replace(TINY.series[0], mu=(), thermalize=0, measure_every=2)]
    series += [replace(series[0], role="5^4", beta=5.3), replace(series[0], role="sizes", lattice="2x2x2x4")]
    monkeypatch.setitem(PRESETS, "quick", replace(TINY, series=tuple(series)))
    for each, trajectories in zip(series, (1, 4, 2), strict=True):
        parameters = reproduce.parameters_from(each.chains()[0] | {"trajectories": trajectories})
        Chain(parameters, reproduce.plan([parameters], Path("out/chains"))[0].folder).run()
    assert main("1 2 3 4 5 6 17 18 --no-chains --out out") == 0
    assert set(read_table("out/claims.csv")["verdict"]) == {"undecided"}
    assert read_table("out/avsign.csv")["measurements"].tolist() == [0, 2]


def test_a_scan_that_lacks_points_decides_no_claim(tiny):
    assert main("17 --out out") == 0
    assert "incomplete" not in read_table("out/claims.csv")["value_flag"][0]
    shutil.rmtree(next(Path("out/chains").glob("*mu1.5_*")))
    assert main("17 --no-chains --out out") == 0
    claims = read_table("out/claims.csv")
    assert "incomplete" in claims["value_flag"][0] and claims["verdict"].tolist() == ["undecided"]


@pytest.mark.parametrize("with_record", [True, False])
def test_the_folder_supplies_its_preset_and_statistics(tiny, monkeypatch, capsys, with_record):
    monkeypatch.setitem(PRESETS, "paper", replace(TINY, series=(replace(TINY.series[0], thermalize=1),)))
    assert main("17 --preset paper --statistics 2 --out out --walltime 0.001") == 75
    if not with_record:
        Path("out/chains/preset.toml").unlink()
    capsys.readouterr()
    assert main("17 --out out --dry-run") == 0
    log = capsys.readouterr().out
    assert "omitted parameters are taken from out: preset = paper, statistics = 2.0" in log
    assert sorted(re.findall(r"(\d+) trajectories to run", log)) == ["10", "11", "11"]
    with pytest.raises(InputError, match="holds the preset paper, not quick"):
        main("17 --preset quick --out out")


def test_another_preset_in_the_same_folder_is_refused(tiny):
    assert main("17 --out out --walltime 0.001") == 75
    before = files("out")
    PRESETS["quick"] = replace(TINY, series=(replace(TINY.series[0], thermalize=4),))
    with pytest.raises(InputError, match="thermalize = 3, not 4"):
        main("7 17 --out out")
    assert files("out") == before


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("hdisoden", "did you mean hdisodens"),
        ("--preset fast", "invalid choice"),
        ("--statistics 0", "statistics"),
        ("--statistics 1,5", "not a number"),
        ("7 --out file/figures", "not a folder"),
        ("--format jpg", "invalid choice"),
    ],
)
def test_bad_input_writes_nothing(line, message):
    Path("file").touch()
    with pytest.raises(InputError, match=message):
        main(line)
    assert list(Path().iterdir()) == [Path("file")]


def test_the_documented_commands_are_valid(capsys):
    lines = "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).splitlines()
    for line in (line for line in lines if "denseqcd reproduce" in line):
        assert reproduce.main([*shlex.split(line.partition("denseqcd reproduce")[2], comments=True), "--dry-run"]) == 0
    shown = capsys.readouterr().out
    assert all(figure.name in shown for figure in figures.FIGURES)
    for preset in PRESETS.values():
        count = sum(len(series.chains()) for series in preset.series)
        assert f"# {count} chains" in shown and f"{count} chains" in PAGE
    assert not list(Path().iterdir())


def test_the_gallery_has_every_figure():
    pictures = re.findall(r"\]\((images/.*?)\)", PAGE)
    assert pictures == [f"images/{figure.name}.png" for figure in figures.FIGURES]
    assert all(0 < (ROOT / "docs" / picture).stat().st_size < 82_000 for picture in pictures)


def test_a_chain_with_another_action_does_not_pass_for_one_of_the_paper(tiny):
    folder = "one/chains/2x2x2x4_beta5_kappa0.15_mu1.5_seed1"
    chain = next(chain for series in TINY.series for chain in series.chains() if chain["mu"] == 1.5)
    Chain(Parameters(**chain | {"lattice": "2x2x2x4", "gauge_action": "iwasaki", "trajectories": 0}), folder).run()
    with pytest.raises(InputError, match="gauge_action = iwasaki, not wilson"):
        main("1 --out one --no-chains")
