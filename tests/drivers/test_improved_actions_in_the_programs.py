"""Clover quarks, stout links and rectangles in the programs that measure and analyse."""

from pathlib import Path

import h5py
import numpy as np
import pytest

from denseqcd.analytics import analyze
from denseqcd.drivers import effective, gauge, heavy_dense, hmc, mean_field, reproduce, scan
from denseqcd.lattice import InputError, read_gauge, read_table
from denseqcd.solvers import measure_fields
from support import improved, twins
from support.dense_quarks import assert_row_is, dense_observables, two_flavours

SHORT = "--lattice 2x2x2x2 --kappa 0.1 --mu 0.9 --thermalize 0 --trajectories 3 --steps 8 --save-every 1"
QUARKS = {"csw": 1.3, "stout_steps": 2, "stout_rho": 0.12}
SOURCE = {"pion_source": 0.2, "pion_source_on": "even"}
FIELD = "configs/config_00000003.h5"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("improved") / "run"
    options = [f"--{name.replace('_', '-')}={value}" for name, value in (QUARKS | SOURCE).items()]
    hmc.main([*f"{SHORT} --beta 5.3 --gauge-action symanzik --measure-every 1".split(), *options, "--out", str(folder)])
    return folder


def test_a_chain_its_folder_and_its_files_are_measured_with_their_own_quarks(run):
    expected = dense_observables(read_gauge(run / FIELD).local(), 0.1, 0.9, **QUARKS, **SOURCE)
    for table in (read_table(run / "measurements.csv"), measure_fields(run / FIELD), measure_fields(run, mu=[1, 0.9])):
        assert_row_is(table, expected | QUARKS, row=-1)
    with h5py.File(run / FIELD) as file:
        assert [file.attrs[name] for name in QUARKS] == list(QUARKS.values()) and "gauge_action" in file.attrs


def test_reweighting_uses_the_determinants_of_these_quarks(run):
    measure_fields(run, mu=1)
    reweighted = analyze(run).reweighted
    assert reweighted["mu"].tolist() == [0.9, 1] and set(reweighted["gauge_action"]) == {"symanzik"}
    fields = [read_gauge(path).local() for path in sorted(run.glob("configs/*.h5"))]
    assert len(set(map(twins.plaquette, fields))) > 1
    sampled = [two_flavours(improved.dense_dirac(u, 0.1, 0.9, **QUARKS), (2, 2, 2, 2), 0.2) for u in fields]
    for mu, plaquette in zip(reweighted["mu"], reweighted["plaquette"], strict=True):
        weights = np.linalg.det([improved.dense_dirac(u, 0.1, mu, **QUARKS) for u in fields]) ** 2
        weights = np.abs(weights / np.linalg.det(sampled))
        assert plaquette == pytest.approx(np.average(list(map(twins.plaquette, fields)), weights=weights), abs=1e-10)


def test_a_given_kappa_does_not_drop_the_action_of_a_file_in_silence(run):
    with pytest.warns(UserWarning, match="generated with .*csw = 1.3, stout_steps = 2, stout_rho = 0.12, but"):
        assert "csw" not in measure_fields(run / FIELD, kappa=0.11)


def test_csw_auto_needs_a_known_beta_and_the_action_of_its_formula(run):
    hmc.main(f"{SHORT} --beta 5.3 --out plain".split())
    gauge.main(["convert", f"plain/{FIELD}", "field.nersc"])
    for table in (
        measure_fields(f"plain/{FIELD}", csw="auto"),
        measure_fields(f"plain/{FIELD}", kappa=0.12, mu=0, csw="auto"),
    ):
        assert table["csw"] == pytest.approx(1.90952, abs=1e-5)
    with pytest.warns(UserWarning, match="only for the run's own kappa, csw"):
        assert measure_fields("plain", csw="auto")["csw"] == pytest.approx(1.90952, abs=1e-5)
    with pytest.raises(InputError, match="csw = auto needs beta"):
        measure_fields("field.nersc", kappa=0.12, csw="auto")
    for path, options in ((run, {"stout_steps": 0}), (run / FIELD, {"kappa": 0.12}), ("plain", {"stout_steps": 1})):
        with pytest.raises(InputError, match="Wilson gauge action and no stout steps"):
            measure_fields(path, csw="auto", **options)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("lists", "chains"),
    [("--csw 0,1.5 --stout-steps 0,1 --gauge-action wilson,iwasaki", 8), ("--beta 5.3,5.6 --csw auto", 2)],
)
def test_a_scan_has_one_folder_and_one_row_for_each_action(lists, chains, monkeypatch):
    monkeypatch.setattr("denseqcd.analytics.Analysis.plot", lambda *_: [])
    scan.main(f"{SHORT} --measure-every 1 {lists} --out scan".split())
    table = read_table("scan/analysis.csv")
    assert len(list(Path("scan").glob("*_seed0"))) == len(set(table["condensate"])) == chains
    assert set(table["replicas"]) == {1} and set(table["measurements"]) == {3}


@pytest.mark.parametrize("program", [effective, heavy_dense, mean_field, reproduce])
@pytest.mark.parametrize("option", ["--csw=1", "--stout-steps 1", "--stout-rho 0.1", "--gauge-action iwasaki"])
def test_the_programs_of_the_paper_say_why_they_refuse(program, option):
    with pytest.raises(InputError, match=r"does not apply: .* plain Wilson quarks"):
        program.main(option.split())
