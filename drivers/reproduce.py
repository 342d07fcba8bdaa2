"""Make the data figures of arXiv:1509.00087, each as a picture and a table, and test the paper's claims."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from mpi4py import MPI

from denseqcd.analytics.paper.cold import simulate_cold
from denseqcd.analytics.paper.figures import PaperFigure, chosen_figures
from denseqcd.analytics.paper.presets import EFFECTIVE, PRESETS, Preset
from denseqcd.analytics.paper.results import (
    ENSEMBLES,
    VERDICTS,
    analyzed_scans,
    draw_figures,
    figure_files,
    judge_claims,
)
from denseqcd.analytics.paper.settings import CHAINS, FORMATS, POINTS, Settings, keep_settings, settings_in
from denseqcd.analytics.paper.sources import Sources
from denseqcd.drivers._cli.destinations import ANALYSIS, CLAIMS, FIGURE, FIGURE_PICTURE
from denseqcd.drivers._cli.options import Parser, argument, number
from denseqcd.drivers._cli.output import say
from denseqcd.drivers._cli.physics_options import IMPROVED_ACTIONS
from denseqcd.drivers._cli.program import STOPPED, run
from denseqcd.drivers._cli.stopping import add_walltime_option, take_stop
from denseqcd.drivers._cli.theory_table import point_progress
from denseqcd.drivers._reports.chain_log import log_notes
from denseqcd.drivers._reports.reproduce_report import list_figures, show_claims, show_statistics
from denseqcd.drivers._reports.scan_log import following, log_order, log_plan
from denseqcd.lattice.fields.physics import LATER
from denseqcd.lattice.io.guard import check_outputs, check_writable
from denseqcd.lattice.io.tables import Table
from denseqcd.lattice.runtime.errors import RunError
from denseqcd.lattice.runtime.parallel import on_root
from denseqcd.solvers.chains.scan import check_runnable, failure_message, run_chains
from denseqcd.solvers.chains.scan_plan import costliest_first, plan
from denseqcd.solvers.parameters import parameters_from
from denseqcd.solvers.storage.places import check_outside_runs


def _parse(words: Sequence[str]) -> argparse.Namespace:
    parser = Parser(
        prog="reproduce",
        description=__doc__,
        refused=IMPROVED_ACTIONS,
        epilog="If you omit the preset, the statistics or the format, they are taken from an existing folder.",
    )
    add = parser.add_argument
    add("figures", nargs="*", metavar="FIGURE", help="a name or number from --list (default: all)")
    add("--list", action="store_true", help="list the figures")
    add("--preset", type=str.lower, choices=list(PRESETS), help="which set of ensembles to simulate (default quick)")
    add("--statistics", type=argument(number), metavar="X", help="multiply the preset's run lengths by X (default 1)")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="output folder; repeat the command to resume (default runs/reproduce-PRESET)",
    )
    add("--format", type=str.lower, choices=FORMATS, help="file format of the pictures (default png)")
    add("--no-chains", action="store_true", help="do not run the HMC; draw the data that exist so far")
    add("--dry-run", action="store_true", help="check everything, and list the chains that would run")
    add_walltime_option(parser)
    return parser.parse(words)


def _check_outputs(figures: Sequence[PaperFigure], out: Path, ending: str) -> None:
    files = [
        pair
        for figure in figures
        for pair in zip(figure_files(figure, out, ending), (FIGURE_PICTURE, FIGURE), strict=True)
    ]
    check_outside_runs(out, "set of figures")
    check_outputs([*files, (out / VERDICTS, CLAIMS), (out / ENSEMBLES, ANALYSIS["table"])])
    for folder in (CHAINS, POINTS):
        check_writable(out / folder / "any")


def _simulate_effective(preset: Preset, out: Path) -> Table:
    say(f"# the effective theory: {preset.effective_points} points of {preset.effective_sweeps} sweeps")
    with point_progress(out / POINTS) as progress:
        return simulate_cold(preset, out / POINTS, progress, MPI.COMM_WORLD)


def _draw(figures: Sequence[PaperFigure], sources: Sources, out: Path, ending: str) -> None:
    figures = draw_figures(figures, sources, out, ending, MPI.COMM_WORLD)
    show_statistics(sources.scans)
    if claims := on_root(MPI.COMM_WORLD, lambda: judge_claims(figures, sources, out)):
        show_claims(claims)
    say(f"# wrote {len(figures)} figure{'s' * (len(figures) != 1)} to {out}, as NAME.{ending} and NAME.csv")


def main(words: Sequence[str]) -> int:
    options, world = _parse(words), MPI.COMM_WORLD
    figures = chosen_figures(options.figures)
    given = {
        name: value for name in ("preset", "statistics", "format") if (value := getattr(options, name)) is not None
    }
    out = options.out or Path("runs", f"reproduce-{Settings(**given).preset}")
    if options.list:
        list_figures(figures)
        return 0
    settings, notes = on_root(world, lambda: settings_in(out, given))
    preset, stop = PRESETS[settings.preset].scaled(settings.statistics), take_stop(options, {})
    needs = {need for figure in figures for need in figure.needs}
    series = preset.needed(needs)
    # With the defaults named, a folder that holds a chain with another action is refused.
    points = [parameters_from(LATER | chain) for each in series for chain in each.chains()]
    on_root(world, partial(_check_outputs, figures, out, settings.format))
    tasks = on_root(world, lambda: plan(points, out / CHAINS))
    waiting = [] if options.no_chains else on_root(world, lambda: costliest_first(tasks))
    check_runnable(waiting, 1, world)
    log_notes(notes)
    if tasks and not options.no_chains:
        log_plan(out / CHAINS, len(tasks), waiting, min(world.size, len(waiting)), 1)
    if options.dry_run:
        log_order(waiting)
        return 0
    if not options.no_chains:
        on_root(world, lambda: keep_settings(out, settings))
    with stop:
        effective = _simulate_effective(preset, out) if EFFECTIVE in needs else {}
        with following(waiting) as listener:
            reports = run_chains(waiting, 1, stop, world, listener)
    failed = [report for report in reports if report.state == "failed"]
    if unfinished := sum(report.state in ("stopped", "waiting") for report in reports):
        say(f"# stopped with {unfinished} of {len(tasks)} chains unfinished; the same command resumes them")
    else:
        scans = on_root(world, lambda: analyzed_scans([task.folder for task in tasks], series, out))
        _draw(figures, Sources(preset, scans, effective), out, settings.format)
    if failed:
        raise RunError(failure_message(waiting, failed, len(tasks)))
    return STOPPED if unfinished else 0


if __name__ == "__main__":
    run(main)
