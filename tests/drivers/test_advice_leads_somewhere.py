"""Each test meets a message of hmc, scan or Chain, does what it says, and arrives where the user wanted to be."""

import re
import shlex
import shutil
import warnings
from pathlib import Path

import pytest

from denseqcd.analytics import analyze
from denseqcd.drivers import hmc, scan
from denseqcd.drivers._cli.program import STOPPED
from denseqcd.lattice import ConvergenceError, InputError, RunError, read_table
from denseqcd.solvers import Chain, Parameters
from denseqcd.solvers.linear.cg import ConjugateGradient
from denseqcd.solvers.storage.run_record import stored_parameters
from support.programs import ROOT
from support.runs import checkpoint_trajectory, words

TINY = "--lattice 2x2x2x2 --kappa 0.1 --tau 0.4 --thermalize 0 --trajectories 2 --steps 2 --measure-every 0"
QUENCHED = f"{TINY} --kappa 0"
FOLDER = "my run's"  # which a shell needs quoted
OUT = f"--out {shlex.quote(FOLDER)}"

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def without_analysis(monkeypatch):
    monkeypatch.setattr(scan, "_analyze", lambda *_: None)


def run(line, program=hmc):
    return program.main(words(line))


def refusal(line, kind=InputError, program=hmc):
    with pytest.raises(kind) as caught:
        run(line, program)
    return str(caught.value)


def warned(line, about, program=hmc):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(line, program)
    (message,) = {str(warning.message) for warning in caught if about in str(warning.message)}
    return message


def follow(message, which=0):
    assert run(re.findall("`denseqcd hmc (.*?)`", message)[which]) == 0


def history(folder=FOLDER):
    return read_table(Path(folder, "history.csv"))


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new, 1))


def stall(monkeypatch, when, residual):
    """CG stalls in the solves for which `when(solver, shift, tolerance)` holds."""
    solve = ConjugateGradient.solve

    def stalling(self, source, shift, tolerance, *rest, **options):
        if when(self, shift, tolerance):
            error = ConvergenceError("CG stalled")
            error.residual = residual
            raise error
        return solve(self, source, shift, tolerance, *rest, **options)

    monkeypatch.setattr(ConjugateGradient, "solve", stalling)


@pytest.mark.parametrize("which", [0, 1], ids=["tune again", "more steps"])
@pytest.mark.parametrize("about", ["is stuck", "were accepted"])
def test_low_acceptance_is_cured(about, which):
    line = f"{QUENCHED} --tau 1.6 --steps 2 --beta 6 --start cold --trajectories 21 {OUT}"
    message = warned(line, about)
    assert not history()["accepted"].any()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        follow(message, which)
    assert "retune" in history()["stage"] if which == 0 else stored_parameters(FOLDER).steps == 4
    run(f"{OUT} --trajectories 42")  # which would warn again
    assert history()["accepted"][-20:].mean() > 0.5
    assert analyze(FOLDER).table["trajectories"].tolist() == [42]


def test_a_stuck_chain_in_memory_is_told_what_to_call():
    chain = Chain(Parameters(lattice="2x2x2x2", kappa=0, tau=2.5, steps=1, start="cold", thermalize=0))
    with pytest.warns(UserWarning, match="is stuck") as caught:
        chain.run()
    exec(re.findall("`(.*?)`", str(caught[0].message))[0], {"chain": chain})
    assert chain.run()["accepted"][-20:].mean() > 0.5


def test_a_limit_of_iterations_is_raised():
    follow(refusal(f"{TINY} --max-iterations 2 {OUT}", ConvergenceError))
    run(f"{TINY} --out plain")
    assert history()["dH"].tolist() == history("plain")["dH"].tolist()


@pytest.mark.parametrize("tuning", ["", "--steps auto --thermalize 3"])
def test_a_tolerance_out_of_reach_is_loosened(monkeypatch, tuning):
    stall(monkeypatch, lambda _, __, tolerance: tolerance < 3e-9, 3e-9)
    message = refusal(f"{TINY} {tuning} {OUT}", ConvergenceError)
    assert refusal(OUT, ConvergenceError) == message
    follow(message)
    assert stored_parameters(FOLDER).action_tolerance == 1e-8


@pytest.mark.parametrize("tuning", ["", "--steps auto --thermalize 3"])
@pytest.mark.parametrize("residual", [0.01, None])
def test_a_zero_mode_on_the_way_is_avoided(monkeypatch, tuning, residual):
    fields = []

    def is_the_third_field(solver, *_):
        if (plaquette := solver.matrix.field.plaquette()) not in fields:
            fields.append(plaquette)
        return fields.index(plaquette) == 2

    stall(monkeypatch, is_the_third_field, residual)
    message = refusal(f"{TINY} {tuning} {OUT}", ConvergenceError)
    assert refusal(OUT, ConvergenceError) == message
    follow(message)
    assert history()["stage"].tolist().count("production") == 2


def test_a_zero_mode_of_the_chains_own_field_needs_a_pion_source(monkeypatch):
    stall(monkeypatch, lambda _, shift, __: not shift, 0.01)
    follow(refusal(f"{TINY} {OUT}", ConvergenceError))
    assert (stored_parameters("NEW").pion_source, checkpoint_trajectory(Path("NEW"))) == (0.05, 2)
    assert stored_parameters("NEW").pion_source_on == "even"


def test_a_failed_measurement_is_left_out(monkeypatch):
    stall(monkeypatch, lambda _, __, tolerance: tolerance not in (1e-8, 1e-10), 0.01)
    message = refusal(f"{TINY} --measure-every 1 --measure-method stochastic {OUT}", ConvergenceError)
    assert "The measurement failed" in message
    follow(message)
    assert checkpoint_trajectory(Path(FOLDER)) == 2


def test_a_failed_solve_in_memory_names_the_call():
    chain = Chain(Parameters(lattice="2x2x2x2", kappa=0.1, thermalize=0, trajectories=1, max_iterations=2))
    with pytest.raises(ConvergenceError) as caught:
        chain.run()
    exec(re.findall("`(.*?)`", str(caught.value))[0], {"chain": chain})
    assert chain.run()["trajectory"].tolist() == [1]


def test_the_failed_chains_of_a_scan_go_on_alone_or_together():
    message = refusal(f"{TINY} --mu 0.1,0.2 --max-iterations 2 --out S", RunError, scan)
    follow(message)
    assert run(f"--out S {re.search('--max-iterations [0-9]+', message)[0]}", scan) == 0
    assert [checkpoint_trajectory(folder) for folder in Path("S").glob("*_seed0")] == [2, 2]


@pytest.mark.parametrize(
    "other", ["--mu 0.7", "--kappa 0.05", "--lattice 2x2x2x4", "--seed 4", "--thermalize 1", "--start cold"]
)
def test_the_chain_that_a_refusal_offers_is_the_one_asked_for_and_counts_in_the_analysis(other):
    run(f"{QUENCHED} --steps 8 {OUT}")
    follow(refusal(f"{OUT} {other}"))
    assert run(f"--out NEW {other}") == 0
    if "kappa" in other:
        assert stored_parameters("NEW").kappa_spatial == 0.05
    assert analyze([FOLDER, "NEW"]).table["trajectories"].sum() == 4


def test_a_longer_thermalisation_is_had_without_a_new_chain():
    run(f"{QUENCHED} {OUT}")
    assert re.search("--retune N, .* analyze --skip N", refusal(f"{OUT} --thermalize 5"))
    run(f"{OUT} --retune 4 --trajectories 4")
    assert analyze(FOLDER, skip=2).table["plaquette"][0] == pytest.approx(history()["plaquette"][-2:].mean())


@pytest.mark.parametrize("start", ["checkpoint.h5", "configs/config_00000002.h5"])
@pytest.mark.parametrize("seed", [0, 2**64 - 1])
def test_a_chain_that_would_replay_its_parents_noise_gets_another_seed(start, seed):
    run(f"{QUENCHED} --seed {seed} --save-every 1 --out R")
    line = f"R/run.toml --start R/{start}"
    message = warned(f"{line} --out same", "will repeat its random numbers")
    assert warned(f"{line} --out N --dry-run", "will repeat") == message
    assert warned(f"{line} --out S", "will repeat", scan) == message
    run("--out same --trajectories 3")  # it is said once
    run(f"{line} --out other --beta 4")
    run(f"{line} --out N {re.search('`(--seed .*?)`', message)[1]}")
    assert analyze(["R", "N"]).table["trajectories"].tolist() == [4]


@pytest.mark.parametrize("program", [hmc, scan])
def test_the_same_command_goes_on_after_a_stop(program, capsys):
    line = f"{QUENCHED} --out R --walltime 0.001"
    assert run(line, program) == STOPPED
    assert "the same command" in capsys.readouterr().out
    assert run(line, program) == 0


def test_a_tuning_that_does_not_come_is_explained(capsys):
    run(f"{QUENCHED} --out R")
    run("--out R --steps auto")
    assert "auto keeps the chain's steps = 2; to tune again, use retune" in capsys.readouterr().out
    assert "leave out one of the two" in refusal("--out R --steps 2 --retune 2")
    run("--out R --retune 2")
    run("--out R --retune 2")
    assert "to tune once more, give another number" in capsys.readouterr().out
    run("--out R --retune 3")
    assert history("R")["stage"].tolist().count("retune") == 5


def test_a_line_under_tuned_is_moved_up():
    run(f"{QUENCHED} --out R")
    edit("R/run.toml", "mass_shifts = []\n", "mass_shifts = []\ntrajectories = 3\n")
    assert "Set it above the line [tuned], in place of" in refusal("--out R")
    edit("R/run.toml", "trajectories = 3\n", "")
    edit("R/run.toml", "trajectories = 2", "trajectories = 3")
    edit("R/run.toml", '"omelyan"', '"omelyan4"')
    assert "Set the algorithm above the line [tuned], and delete that table" in refusal("--out R")
    Path("R/run.toml").write_text(Path("R/run.toml").read_text().partition("[tuned]")[0])
    edit("R/run.toml", 'integrator = "auto"', 'integrator = "omelyan4"')
    run("--out R")
    assert (stored_parameters("R").integrator, checkpoint_trajectory(Path("R"))) == ("omelyan4", 3)
    edit("R/run.toml", "trajectories = 3", "trajectories = 4")
    assert "give it as the first argument" in warned("--out R", "which is not used")
    run("R/run.toml")
    assert checkpoint_trajectory(Path("R")) == 4


@pytest.mark.parametrize(("ending", "spatial"), [(None, 0.12), ("# does not follow kappa", 0.1)])
def test_a_stale_spatial_kappa_is_deleted_or_confirmed(ending, spatial):
    shutil.copy(ROOT / "tests" / "data" / "version_1" / "run" / "run.toml", "copy.toml")
    edit("copy.toml", "kappa = 0.1", "kappa = 0.12")
    assert (ending or "delete the line of kappa_spatial") in warned("copy.toml --dry-run", "anisotropic")
    edit("copy.toml", "kappa_spatial = 0.1", f"kappa_spatial = 0.1 {ending}" if ending else "")
    run("copy.toml --thermalize 0 --trajectories 0 --out R")
    assert stored_parameters("R").kappa_spatial == spatial


def test_files_that_are_in_the_way_are_renamed_or_deleted():
    Path("R").mkdir()
    Path("R/run.resolved.toml").write_text("mu = 0.2\n")
    assert "rename it" in refusal(f"{QUENCHED} --out R")
    Path("R/run.resolved.toml").rename("R/mine.toml")
    assert run(f"{QUENCHED} --out R") == 0
    assert "a scan needs its own folder" in refusal("--out R", program=scan)
    run("R/run.toml --mu 0.1,0.2 --out S", scan)
    Path("S/scan.state.json").write_text("{")
    assert "delete it" in refusal("--out S", program=scan)
    Path("S/scan.state.json").unlink()
    run("--out S --trajectories 3", scan)
    assert [checkpoint_trajectory(folder) for folder in Path("S").glob("*_seed0")] == [3, 3]


@pytest.mark.parametrize(
    ("lost", "advice", "start"),
    [
        ("history.csv", "start from the checkpoint in another folder", "checkpoint.h5"),
        ("checkpoint*.h5", "in another folder from a configuration in", "configs/config_00000002.h5"),
    ],
)
def test_a_chain_that_cannot_go_on_gives_the_start_of_a_replica(lost, advice, start):
    run(f"{QUENCHED} --save-every 1 --out R")
    for path in Path("R").glob(lost):
        path.write_bytes(path.read_bytes()[:90].rpartition(b"\n")[0] + b"\n")
    assert advice in refusal("--out R --trajectories 3")
    assert run(f"R/run.toml --start R/{start} --seed 1 --out N") == 0


def test_the_rank_counts_that_are_offered_work():
    counts = refusal(f"{TINY} --dry-run --ranks 3").rpartition(": ")[2].replace(" ", "")
    assert run(f"{TINY} --dry-run --ranks {counts}") == 0
    count = refusal(f"{QUENCHED} --ranks-per-chain 2", program=scan).rpartition(": ")[2]
    assert run(f"{QUENCHED} --ranks-per-chain {count}", scan) == 0
