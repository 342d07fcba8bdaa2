import re
import shlex
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI

from denseqcd.analytics import analyze_flow
from denseqcd.analytics.scale.flow_analysis import FLAGS
from denseqcd.drivers import flow, hmc
from denseqcd.lattice import GaugeField, InputError, Lattice, read_gauge, read_table, write_gauge, write_table
from denseqcd.lattice.runtime import memory
from denseqcd.solvers import Chain, flow_fields, wilson_flow
from denseqcd.solvers.batch.work import fastest_portions
from denseqcd.solvers.observables.flow import Course
from support.programs import ROOT, run_program
from support.runs import contents, run_script, small

KEPT = Path("run/wilson_flow.csv")
QUENCHED = {"lattice": "4x4x4x4", "beta": 3.0, "kappa": 0, "mu": 0, "steps": 6, "save_every": 1}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def saved_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved") / "run"
    Chain(small(**QUENCHED, trajectories=3), folder).run()
    return folder


@pytest.fixture
def run(saved_run):
    shutil.copytree(saved_run, "run")


@pytest.fixture
def computed(monkeypatch):
    """The steps of every flow that is really computed."""
    steps, rows = [], Course.rows
    monkeypatch.setattr(Course, "rows", lambda self, links: steps.append(self.steps) or rows(self, links))
    return steps


def call(line):
    flow.main(shlex.split(line))


def hot_files(*names, shape="4x4x4x4"):
    for seed, name in enumerate(names):
        write_gauge(name, GaugeField.hot(Lattice(shape), seed))


def test_a_run_gives_the_flow_of_each_field_and_its_scale(run, capsys):
    call("run --time 0.5 --step 0.1 --out flow.csv --scale scale.h5 --plot plots")
    table, scale = read_table("flow.csv"), read_table("scale.h5")
    assert table["trajectory"].tolist() == [3] * 6 + [4] * 6 + [5] * 6
    for name, values in wilson_flow(read_gauge("run/configs/config_00000005.h5"), 0.5, 0.1).items():
        assert table[name][12:].tolist() == read_table(KEPT)[name][12:].tolist() == values.tolist()
    mean = (table["flow_time"] ** 2 * table["energy"]).reshape(3, 6).mean(axis=0)
    assert scale["t0"][0] == pytest.approx(np.interp(0.3, mean, table["flow_time"][:6]), abs=0.01)
    assert scale["t0_flag"][0] == "box+short+warm"
    assert scale["t0"] == analyze_flow("run").table["t0"] == analyze_flow(table).table["t0"]
    assert re.search(r"t0 = 0\.3\d+\(\?\), flagged: box short warm", capsys.readouterr().out)
    call("run --scale scale.h5 --plot plots")
    first, _ = sorted(Path("plots").iterdir())
    first.write_text("mine")
    with pytest.raises(InputError, match="is not replaced"):
        call("run --plot plots")


def test_the_kept_table_grows_and_nothing_is_done_twice_or_lost(run, computed):
    flow_fields("run", time=0.3, step=0.1)
    assert flow_fields("run", time=0.1)["flow_time"].tolist() == [0, 0.1] * 3
    Chain(small(**QUENCHED, trajectories=4), "run").run()
    flow_fields("run")
    assert computed == [3] * 4
    flow_fields("run", time=0.4)
    flow_fields("run", step=0.05)
    assert computed == [3] * 4 + [4] * 4 + [8] * 4
    assert read_table(KEPT)["flow_step"].tolist() == ([0.05] * 9 + [0.1] * 5) * 4
    assert not list(Path().rglob("*.resume"))


def test_rows_of_another_chain_are_set_aside(run):
    own = flow_fields("run", time=0.1)
    write_table(KEPT, (table := read_table(KEPT)) | {"plaquette": table["plaquette"] + 0.01})
    with pytest.warns(UserWarning, match="moved to run/foreign_flow_1.csv"):
        flow_fields("run")
    assert read_table(KEPT)["plaquette"].tolist() == own["plaquette"].tolist()
    assert read_table("run/foreign_flow_1.csv")["energy"].tolist() == own["energy"].tolist()


def test_interrupted_work_goes_on_and_a_changed_file_is_flowed_again(computed):
    hot_files(*(names := ["a.nersc", "=b.lime", "c.h5"]))

    def interrupt(progress):
        if progress.done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        flow_fields(names, time=0.1, out="t.csv", progress=interrupt)
    write_gauge("a.nersc", GaugeField.cold(Lattice("4x4x4x4")))
    flow_fields(names, time=0.1, out="t.csv")
    assert len(computed) == 4 and not Path("t.csv.resume").exists()
    flow_fields(names, time=0.1, out="whole.csv")
    assert Path("t.csv").read_text() == Path("whole.csv").read_text()
    assert "\n'=b.lime," in Path("t.csv").read_text()


def test_files_of_different_ensembles_are_not_pooled(run, capsys):
    Chain(small(**QUENCHED | {"beta": 3.01}, trajectories=1), "other").run()
    hot_files("cfg10.nersc", "cfg9.nersc")
    hot_files("long.nersc", shape="4x4x4x6")
    write_gauge("cold.nersc", GaugeField.cold(Lattice("4x4x4x4")))
    write_gauge("copy.lime", read_gauge("cfg9.nersc"))
    paths = [*Path().glob("*/configs/*"), "cfg10.nersc", "cfg9.nersc", "long.nersc", "cold.nersc", "copy.lime"]
    analysis = analyze_flow(table := flow_fields(paths, time=0.1))
    columns = (analysis.table["nt"], np.nan_to_num(analysis.table["beta"]), analysis.table["fields"])
    assert sorted(zip(*columns, strict=True)) == [(4, 0, 1), (4, 0, 2), (4, 3, 3), (4, 3.01, 1), (6, 0, 1)]
    assert "copy.lime holds the same field as cfg9.nersc" in analysis.notes[0]
    pair = next(one for one in analysis.results if len(one.charges) == 2)
    assert pair.charges[0] == table["topological_charge"][table["file"] == "cfg9.nersc"][-1]
    call("cold.nersc --time 0 --plot plots")
    assert capsys.readouterr().out.splitlines()[1].split() == ["cold.nersc", "0", "1", "0", "0", "0"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run --time -1", "must not be negative"),
        ("run --step 0", "must be at least"),
        ("run --time soon", "soon"),
        ("run --lattice 2^4", "holds a 4x4x4x4 lattice"),
        ("run run/checkpoint.h5", "either gauge files or run folders"),
        ("run/checkpoint.h5 --skip 2", "only for runs"),
        ("run/history.csv", "not a gauge file"),
        ("absent", "absent"),
        ("run --out t.csv --scale t.csv", "two outputs"),
        ("run --plot run/run.toml", "not a folder"),
        ("run --plot t.csv --out t.csv", "both a file and the folder"),
    ],
)
def test_bad_input_is_refused_before_any_work(run, line, cause):
    before = contents(Path())
    with pytest.raises(InputError, match=cause):
        call(line)
    assert contents(Path()) == before


def test_a_damaged_file_ends_all_ranks_with_one_message_and_the_rest_is_kept(computed):
    hot_files("a.nersc", "b.nersc")
    sound = Path("b.nersc").read_bytes()
    Path("b.nersc").write_bytes(sound[:-8] + bytes(8))
    errors = run_program("flow", "a.nersc", "b.nersc", "--out", "t.csv", ranks=2, status=2).stderr
    assert errors.count("error:") == 1 and "b.nersc" in errors
    Path("b.nersc").write_bytes(sound)
    call("a.nersc b.nersc --out t.csv")
    assert len(computed) == 1


def test_three_ranks_give_the_tables_of_one(run):
    hot_files("large.nersc", shape="7x7x8x8")
    lines = ["run --time 0.2", "large.nersc run/checkpoint.h5 --time 0.1"]  # the large field is split
    script = "import sys; from denseqcd.drivers.flow import main; [main(line.split()) for line in sys.argv[1:]]"
    run_script(script, *(f"{line} --out {index}.csv" for index, line in enumerate(lines)), ranks=3)
    KEPT.unlink()
    for index, line in enumerate(lines):
        call(f"{line} --out one.csv")
        one, three = read_table("one.csv"), read_table(f"{index}.csv")
        for name in ("flow_time", "plaquette", "energy", "topological_charge"):
            assert three[name] == pytest.approx(one[name], abs=1e-13)


@pytest.mark.mpi(min_size=2)
def test_a_field_is_split_if_ranks_would_idle_or_memory_is_short(monkeypatch):
    world = MPI.COMM_WORLD

    def alone(count, extent):
        return len(fastest_portions([SimpleNamespace(header=SimpleNamespace(shape=(extent,) * 4))] * count, world, 1))

    assert [alone(1, 4), alone(1, 16), alone(world.size, 16)] == [1, 0, world.size]
    monkeypatch.setattr(memory, "_limits", lambda: {("the node has", ""): 1.5 * 16**4})
    assert alone(world.size, 16) == 0
    with pytest.raises(InputError, match="of memory"):
        alone(world.size, 32)


def test_the_manual_runs_and_names_every_option_and_flag(capsys):
    page = (ROOT / "docs" / "flow.md").read_text()
    for program, line in re.findall(
        r"(?m)^.*denseqcd (hmc|flow) (.*)$", "".join(re.findall(r"(?s)```sh\n(.*?)```", page))
    ):
        line = re.sub(r"--trajectories \d+", "--trajectories 10", re.sub(r"--lattice \S+", "--lattice 4x4x4x4", line))
        {"hmc": hmc, "flow": flow}[program].main(shlex.split(line))
    exec(re.search(r"(?s)```python\n(.*?)```", page)[1], {})
    assert "t0 = " in capsys.readouterr().out
    for name in (*flow._parser().option_names()[2:], *FLAGS, "unreached"):
        assert f"`{name}" in page
