"""Made-up entries in lattice/fields/physics.py reach every option, file and analysis, and change nothing at default.

They have no physics, so a chain can differ from the plain one only through its noise. This process has no such entries,
and so it also plays a release that meets the runs of a newer one.
"""

import json
import shutil
import tomllib

import h5py
import pytest

from denseqcd.analytics import analyze
from denseqcd.analytics.ensembles.point import NOT_PHYSICS
from denseqcd.drivers import hmc, measure
from denseqcd.lattice import InputError, read_table
from denseqcd.solvers import Chain, Parameters
from denseqcd.solvers.batch import job, many_fields
from denseqcd.solvers.parameters import NAMES, PHYSICS
from denseqcd.solvers.storage.run_record import OF_THE_JOB, stored_parameters
from support.made_up_physics import run_with_entries

SHORT = "--lattice 2x2x2x2 --kappa 0.1 --thermalize 0 --trajectories 2 --steps 6 --save-every 1 --measure-every 1"
ALL = "--twist 0.5 --layers 2 --sites even --glue sticky"
VALUES = {"twist": 0.5, "layers": 2, "sites": "even", "glue": "sticky"}
OF_THE_QUARKS = ("twist", "layers", "sites")
FIELD = "configs/config_00000002.h5"
COMMANDS = {
    "hmc help": "hmc --help",
    "scan help": "scan --help",
    "measure help": "measure --help",
    "range": "hmc --twist 3",
    "word": "hmc --sites odd",
    "whole": "hmc --layers 1.5",
    "default": f"hmc {SHORT} --twist 0 --sites ALL --out default",
    "all": f"hmc {SHORT} {ALL} --out all",
    "replica": f"hmc {SHORT} {ALL} --seed 1 --out replica",
    "toml": f"hmc input.toml {SHORT} --out toml",
    "glue": f"hmc {SHORT} --glue sticky --out glue",
    "auto": f"hmc {SHORT} --twist auto",
    "auto again": f"hmc {SHORT} --twist auto",
    "resume": "hmc --out toml --trajectories 3",
    "other value": "hmc --out all --twist 0.25",
    "back to default": "hmc --out all --sites all",
    "older run": "hmc --out older --layers 1",
    "older resumed": "hmc --out older --layers 0 --trajectories 3",
    "branch": f"hmc {SHORT} --layers 1 --start older/{FIELD} --out branch",
    "replay": f"hmc {SHORT} {ALL} --start all/{FIELD} --out replay",
    "measure run": "measure all --mu 0,0.3 --out run.csv",
    "measure again": "measure all --mu 0,0.3",
    "measure other": "measure all --mu 0.4 --layers 0 --twist auto --out other.csv",
    "measure default": "measure default --mu 0.3 --out default_mu.csv",
    "measure files": f"measure plain/{FIELD} all/{FIELD} --out files.csv",
    "convert": f"gauge convert all/{FIELD} field.nersc",
    "no beta": "measure field.nersc --kappa 0.1 --twist auto",
    "correlators": f"measure plain/{FIELD} all/{FIELD} --pion-correlator --average --out pion.csv",
    "journal default": f"measure plain/{FIELD} --layers 0 --out same.csv",
    "journal other": f"measure plain/{FIELD} --layers 1 --out new.csv",
    "analyze": "analyze older all replica glue --out pooled.csv",
    "more rows": f"hmc {SHORT} {ALL} --out mixed",
    "other rows": "measure mixed --mu 0.4 --layers 0 --out rows.csv",
    "analyze default": "analyze default --out default.csv",
    "scan": f"scan {SHORT} --sites all,even --twist auto --glue sticky --out scan",
    "more beta": "scan --beta 6 --dry-run --out scan",
    "scan from its file": "scan scan/scan.toml --dry-run --out copy",
    "not scanned": "scan --glue plain --out scan",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("made_up")


@pytest.fixture(scope="module", autouse=True)
def said(folder):
    for name in ("plain", "older"):
        hmc.main([*SHORT.split(), "--out", str(folder / name)])
    (folder / "input.toml").write_text('twist = 0.5\nlayers = 2\nsites = "even"\nglue = "sticky"\n')
    for name in ("same.csv", "new.csv"):  # as if the job were killed just before it removes its journal
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(job, "discard_journal", lambda folder: None)
            measure.main([str(folder / "plain" / FIELD), "--out", str(folder / name)])
    return run_with_entries(folder, COMMANDS)


def attributes(path):
    with h5py.File(path) as file:
        return {name: value.decode() if isinstance(value, bytes) else value for name, value in file.attrs.items()}


def noise_of(run):
    return read_table(run / "history.csv")["dH"][:2].tolist()


@pytest.mark.parametrize(
    ("program", "lines"),
    [
        ("hmc", ["--twist W|auto 100% made up (default: 0.0)", "--layers N a made-up count", "--sites all|even"]),
        ("measure", ["--twist W|auto", "--layers N a made-up count (default: 0)", "--sites all|even"]),
        ("scan", ["--twist LIST", "--layers LIST", "--sites LIST a made-up choice; takes all|even", "--glue plain|"]),
    ],
)
def test_help_shows_the_entries(said, program, lines):
    text = " ".join(said[f"{program} help"].split())
    assert [line for line in lines if line not in text] == []


def test_values_are_checked(said):
    assert said["range"] == "error: twist is 3.0, but must be at most 2\n"
    assert said["word"] == "error: sites must be one of all, even, not 'odd'\n"
    assert said["whole"] == "error: layers must be a whole number, not 1.5\n"


def test_a_run_at_the_defaults_writes_what_it_wrote_without_the_entries(folder):
    for name in ("run.toml", "measurements.csv", FIELD):
        assert (folder / "default" / name).read_bytes() == (folder / "plain" / name).read_bytes()
    new, old = (attributes(folder / run / "checkpoint.h5") for run in ("default", "plain"))
    assert new.keys() == old.keys()
    assert json.loads(new["state"])["parameters"] == json.loads(old["state"])["parameters"]
    assert list(read_table(folder / "default.csv")) == list(analyze(folder / "plain").table)


def test_the_noise_changes_only_with_a_value_that_is_not_the_default(folder):
    assert noise_of(folder / "default") == noise_of(folder / "plain")
    assert noise_of(folder / "toml") == noise_of(folder / "all")
    assert len({tuple(noise_of(folder / run)) for run in ("plain", "all", "glue")}) == 3


@pytest.mark.parametrize("run", ["all", "toml"])
def test_the_record_and_the_gauge_files_state_the_values(folder, run):
    assert VALUES.items() <= tomllib.loads((folder / run / "run.toml").read_text()).items()
    for name in (FIELD, "checkpoint.h5"):
        assert VALUES.items() <= attributes(folder / run / name).items()


def test_a_resumed_run_keeps_its_values_and_refuses_others(folder, said):
    assert VALUES.items() <= attributes(folder / "toml/configs/config_00000003.h5").items()
    assert "error: all holds a chain with twist = 0.5, not 0.25." in said["other value"]
    assert "error: all holds a chain with sites = even, not all." in said["back to default"]


def test_files_from_before_an_entry_mean_its_default(folder, said):
    assert "error: older holds a chain with layers = 0, not 1." in said["older run"]
    assert stored_parameters(folder / "older").trajectories == 3
    assert "repeat its random numbers" in said["replay"] and "repeat its random numbers" not in said["branch"]


def test_auto_is_stored_as_its_number(folder, said):
    run = folder / "runs/2x2x2x2_beta5_kappa0.1_mu0_twist1.25_seed0"
    assert attributes(run / FIELD)["twist"] == 1.25 and "error" not in said["auto again"]


def test_a_scan_names_its_folders_by_the_values(folder, said):
    names = [f"2x2x2x2_beta5_kappa0.1_mu0_glue-sticky{sites}_twist1.25_seed0" for sites in ("_sites-even", "")]
    assert sorted(path.name for path in (folder / "scan").glob("*_seed*")) == names
    assert all(name in said["scan from its file"] for name in names)
    assert all(name.replace("beta5", "beta6").replace("1.25", "1.5") in said["more beta"] for name in names)
    assert "error: all chains of a scan have the same glue" in said["not scanned"]
    assert len(list((folder / "scan").glob("*/history_*_glue-sticky_*twist1.25.png"))) == 2


def quarks_in(path):
    table = read_table(path)
    return [
        tuple(table[name][row] if name in table else None for name in OF_THE_QUARKS) for row in range(len(table["mu"]))
    ]


def test_rows_of_measurements_state_the_quarks(folder, said):
    own, plain = (0.5, 2, "even"), (0, 0, "all")
    assert quarks_in(folder / "all/measurements.csv") == [own] * 2
    assert quarks_in(folder / "run.csv") == [own] * 4
    assert quarks_in(folder / "files.csv") == [plain, own]
    assert quarks_in(folder / "pion.csv") == [plain] * 2 + [own] * 2
    assert quarks_in(folder / "other.csv") == [(1.25, None, "even")] * 2
    for name in ("default_mu.csv", "default/measurements_mu.csv"):
        assert quarks_in(folder / name) == [(None, None, None)] * 2
    assert "glue" not in read_table(folder / "run.csv") and "--glue" not in said["measure help"]
    assert "error: twist = auto needs beta" in said["no beta"]


def test_a_run_keeps_and_reuses_only_rows_of_its_own_quarks(folder, said):
    assert quarks_in(folder / "all/measurements_mu.csv") == [(0.5, 2, "even")] * 4
    assert "4 of 4 measurements are there from earlier work" in said["measure again"]
    assert "only for the run's own kappa, twist, layers, boundary and seed" in said["measure other"]


def test_a_journal_serves_only_the_same_quarks(folder, said):
    assert "1 of 1 measurements are there from earlier work" in said["journal default"]
    assert "earlier work" not in said["journal other"] and quarks_in(folder / "new.csv") == [(None, 1, None)]


def test_a_misspelt_keyword_is_refused(folder):
    with pytest.raises(TypeError, match="kapa"):
        many_fields.measure_fields(folder / "plain", kapa=0.1)


def test_the_analysis_pools_only_runs_with_equal_values(folder):
    table = read_table(folder / "pooled.csv")
    rows = zip(*(table[name].tolist() for name in (*VALUES, "replicas", "measurements")), strict=True)
    assert sorted(rows) == [(0, 0, "all", "plain", 1, 3), (0, 0, "all", "sticky", 1, 2), (*VALUES.values(), 2, 4)]


def test_the_analysis_leaves_out_rows_of_other_quarks(folder):
    shutil.copy(folder / "rows.csv", folder / "mixed/measurements_mu.csv")
    said = run_with_entries(folder, {"analyze": "analyze mixed"})["analyze"]
    assert "measurements_mu.csv: 2 rows are left out, as their layers is not the run's" in said


def test_a_run_with_an_unknown_parameter_is_not_resumed(folder, tmp_path):
    run = shutil.copytree(folder / "glue", tmp_path / "run")
    shutil.copy(folder / "plain/run.toml", run)  # it does not help to delete the line
    for attempt in (
        lambda: Chain(Parameters(), run),
        lambda: hmc.main(["--out", str(run)]),
        lambda: stored_parameters(run),
    ):
        with pytest.raises(InputError, match="needs a newer denseqcd: this version does not know its parameter glue"):
            attempt()


@pytest.mark.parametrize("witness", ["run.toml", "checkpoint.h5"])
def test_a_run_with_an_unknown_parameter_is_never_pooled(folder, tmp_path, witness):
    run = shutil.copytree(folder / "glue", tmp_path / "run")
    if witness == "run.toml":
        (run / "checkpoint.h5").unlink()
    else:
        shutil.copy(folder / "plain/run.toml", run)
    analysis = analyze([folder / "plain", run])
    assert [replica.path for ensemble in analysis.ensembles for replica in ensemble.replicas] == [folder / "plain"]
    assert any("does not know its parameter glue" in note for note in analysis.notes)
    with pytest.raises(InputError, match="does not know its parameter glue"):
        analyze(run)


def test_the_analysis_knows_every_key_of_a_run_that_is_no_physics():
    assert sorted([*NOT_PHYSICS, *PHYSICS]) == sorted([*NAMES, *OF_THE_JOB, "format_version", "tuned"])
