"""An option that writes replaces an empty file or an earlier output of its sort, and nothing else."""

import importlib
import os
import shlex
import shutil
from pathlib import Path

import h5py
import pytest
from matplotlib.figure import Figure

from denseqcd.analytics.ensembles.analysis_plots import plot_outputs
from denseqcd.analytics.plots.theory_plots import THEORY_PLOT, save_figure
from denseqcd.drivers._cli import destinations as sorts
from denseqcd.drivers._cli.status_file import checked_status_file, write_status
from denseqcd.lattice import InputError, read_gauge, read_table, write_gauge, write_table
from denseqcd.lattice.io.guard import check_outputs
from denseqcd.solvers.batch.measure_tasks import MEASURE
from denseqcd.solvers.storage.places import SCAN_STATE
from support import gauge_formats as formats
from support import twins
from support.programs import ROOT

OLD = ROOT / "tests" / "data" / "version_1"
LINKS = twins.random_links((2, 2, 2, 2))
CHAIN = "--lattice 2^4 --kappa 0.1 --thermalize 0 --trajectories 2 --steps 2 --save-every 1 --measure-every 1"
TABLE_WRITERS = [
    "heavy_dense --mu 1 --out",
    "heavy_dense --landmarks --out",
    "mean_field --mu 0 --order static --out",
    "effective --mu 0 --size 2 --sweeps 100 --thermalize 2 --out",
    "measure run/checkpoint.h5 --out",
    "measure run/checkpoint.h5 --pion-correlator --out",
    "flow run --out",
    "analyze run --out",
    "gauge info run/checkpoint.h5 --out",
    "benchmark exact --lattice 2^4 --out",
]
WRITERS = [
    *TABLE_WRITERS,
    *(f"{program} --plot" for program in ("heavy_dense", "mean_field", "effective")),
    "flow run --scale",
    "analyze run --reweighted",
    "analyze run --landmarks",
]
CONVERT = "gauge convert nersc --format ildg --overwrite"
OF_THE_RUN = [
    *("checkpoint.h5", "checkpoint.previous.h5", "history.csv", "measurements.csv", "run.toml", "launches.toml"),
    *("configs/config_00000001.h5", "configs/config_00000099.h5", "measurements_mu.csv", "../run/HISTORY.CSV"),
    "wilson_flow.csv",
]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def main(line, *more):
    program, *words = shlex.split(line)
    return importlib.import_module(f"denseqcd.drivers.{program}").main([*words, *map(str, more)])


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def plain_picture(path, size, dpi=130):
    """As version 1 wrote them, and as a user's script does."""
    Figure(figsize=size).savefig(path, dpi=dpi)
    return Path(path)


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prepared")
    main(f"hmc {CHAIN} --out", folder / "run")
    for write in (formats.nersc, formats.ildg, formats.milc, formats.openqcd, formats.hdf5):
        (folder / write.__name__).write_bytes(write(LINKS))
    for name in ("history.csv", "measurements.csv", "checkpoint.h5"):
        shutil.copy(folder / "run" / name, folder / f"copy of {name}")
    (folder / "notes.csv").write_text("kappa,mu\n0.1,0.5\n")
    write_table(folder / "script.h5", {"kappa": [0.1], "mu": [0.5]})
    plain_picture(folder / "mine.png", (6.4, 4.8), 100)
    plain_picture(folder / "mine.pdf", (6.4, 4.8))
    (folder / "link").symlink_to("run")
    return folder


@pytest.fixture
def files(prepared, tmp_path):
    shutil.copytree(prepared, tmp_path, symlinks=True, dirs_exist_ok=True)


@pytest.mark.parametrize("line", [*WRITERS, CONVERT])
def test_no_option_replaces_what_it_did_not_write(files, line):
    before = contents()
    others = ["copy of history.csv", "notes.csv", "script.h5", "mine.png", "mine.pdf", "link", "link/history.csv"]
    fields = ["nersc"] if line == CONVERT else ["nersc", "ildg", "milc", "openqcd", "hdf5", "copy of checkpoint.h5"]
    for name in (*(f"run/{name}" for name in OF_THE_RUN), *others, *fields):
        with pytest.raises(InputError, match=r"belongs to a run|would overwrite|is not replaced|it is a folder"):
            main(line, name)
    assert contents() == before


@pytest.mark.parametrize("line", [*WRITERS, CONVERT])
def test_what_is_no_name_of_a_file_is_refused(files, line):
    before = contents()
    for name, cause in {"": "empty", "new/": "is a folder", "-": "standard output", "nersc/a": "not a folder"}.items():
        with pytest.raises(InputError, match=cause):
            main(line, name)
    assert contents() == before


@pytest.mark.parametrize("line", TABLE_WRITERS)
def test_a_command_replaces_an_empty_file_and_its_own_table_but_no_other_programs(files, line):
    for name in ("t.csv", "t.hdf5"):
        Path(name).touch()
        main(line, name)
        first = Path(name).stat().st_ino
        os.link(name, f"held {name}")
        main(line, name)
        assert Path(name).stat().st_ino != first and h5py.is_hdf5(name) == (name == "t.hdf5")
        for other in TABLE_WRITERS:
            if other.split()[0] != line.split()[0]:
                with pytest.raises(InputError, match="exists and is not"):
                    main(other, name)
    assert set(read_table("t.csv")) == set(read_table("t.hdf5"))


def test_a_copy_of_a_runs_measurements_is_not_taken_for_a_table_of_measure(files):
    Path("run/configs/config_00000001.h5").unlink()
    with pytest.raises(InputError, match="holds measurements of a run"):
        main("measure run --out 'copy of measurements.csv'")


def test_a_table_that_someone_has_added_to_is_kept():
    text = (OLD / "outputs" / "heavy_dense.csv").read_text()
    for edited in (text + "fit gives 0.3\n", text.replace("\n", ",mine\n"), text.replace(",1\n", ",2\n")):
        Path("t.csv").write_text(edited)
        with pytest.raises(InputError, match="is not replaced"):
            main("heavy_dense --mu 1 --out t.csv")


def test_each_table_of_version_1_has_its_one_sort():
    by_prefix = {
        **{name: getattr(sorts, name.upper()) for name in ("heavy_dense", "mean_field", "effective")},
        **{"measure": MEASURE, "gauge_info": sorts.GAUGE_INFO, "benchmark": sorts.BENCHMARK, "figure": sorts.FIGURE},
        **{Path(file).stem: sorts.ANALYSIS[name] for name, file in sorts.SCAN_TABLES.items()},
    }
    found = {
        path.name: [prefix for prefix, sort in by_prefix.items() if sort.recognises(path)]
        for path in (OLD / "outputs").iterdir()
    }
    assert all(len(fitting) == 1 and name.startswith(fitting[0]) for name, fitting in found.items()), found
    assert {fitting[0] for fitting in found.values()} == set(by_prefix) - {"extrapolated", "equation_of_state"}


def test_csv_that_version_1_wrote_under_the_suffix_hdf5_opens_and_is_replaced():
    shutil.copy(OLD / "outputs" / "heavy_dense_staggered.hdf5", "t.hdf5")
    assert read_table("t.hdf5")["mass"].tolist() == [0.6]
    main("heavy_dense --mass 0.7 --mu 1 --out t.hdf5")
    assert h5py.is_hdf5("t.hdf5") and read_table("t.hdf5")["mass"].tolist() == [0.7]


@pytest.mark.parametrize("name", ["a.png", "a.pdf", "a.svg"])
def test_our_plots_are_replaced_also_those_of_version_1(name):
    analysis = plot_outputs(Path())[0][1]
    for sort, size in ((THEORY_PLOT, (13.8, 7.4)), (sorts.FIGURE_PICTURE, (6.2, 3.9)), (analysis, (6.8, 4.9))):
        assert sort.recognises(plain_picture(name, size))
        assert not sort.recognises(plain_picture(name, (6.4, 4.8)))
        save_figure(Figure(figsize=(1, 1)), Path(name))
        assert sort.recognises(Path(name))


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("analyze run --plot out", "plaquette.png"),
        (f"scan {CHAIN} --out out", "analysis.csv"),
        (f"scan {CHAIN} --out out", "plots/plaquette.png"),
        ("reproduce hdisodens --out out", "hdisodens.csv"),
        ("reproduce hdisodens --out out", "hdisodens.png"),
        ("reproduce hdisodens --out out", "claims.csv"),
    ],
)
def test_the_files_in_a_folder_of_outputs_are_checked_before_any_work(files, line, name):
    Path("out", name).parent.mkdir(parents=True)
    shutil.copy("mine.png", Path("out", name))
    before = contents()
    with pytest.raises(InputError, match=f"{name} exists and is not"):
        main(line)
    assert contents() == before


def test_a_run_does_not_move_into_a_scan_or_into_another_run(files):
    Path("scan").mkdir()
    Path("scan", SCAN_STATE).write_text("{}")
    for folder, cause in (("scan", "is the folder of a scan"), ("run/configs", "belongs to the run")):
        with pytest.raises(InputError, match=cause):
            main(f"hmc {CHAIN} --out {folder}")


def test_two_outputs_need_two_names():
    for other, cause in (("new/../a.png", "cannot both go"), ("a.png/b.png", "both a file and the folder")):
        with pytest.raises(InputError, match=cause):
            check_outputs([(Path("a.png"), THEORY_PLOT), (Path(other), THEORY_PLOT)])


def test_a_script_replaces_what_it_likes_but_no_field_by_a_table_and_no_record_of_a_run(files):
    field, before = read_gauge("nersc"), contents()
    for name in ("run/checkpoint.h5", "run/history.csv", "run/run.toml"):
        with pytest.raises(InputError, match="belongs to a run"):
            write_gauge(name, field)
    for name in ("run/checkpoint.h5", "run/history.csv", "milc"):
        with pytest.raises(InputError, match="choose another name"):
            write_table(name, {"a": [1]})
    assert contents() == before
    write_table("notes.csv", {"a": [1]})
    assert list(read_table("notes.csv")) == ["a"]


def test_the_status_file_is_guarded_too(files, monkeypatch):
    monkeypatch.setenv("DENSEQCD_STATUS_FILE", "status")
    for status in (75, 0):
        write_status(status)
        assert Path("status").read_text() == f"{status}\n"
    monkeypatch.setenv("DENSEQCD_STATUS_FILE", "notes.csv")
    with pytest.raises(InputError, match=r"DENSEQCD_STATUS_FILE: notes\.csv exists"):
        checked_status_file()
    write_status(2)
    assert Path("notes.csv").read_text().startswith("kappa")
