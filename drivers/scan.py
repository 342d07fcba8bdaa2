"""Run a Markov chain for each combination of the listed parameters, and analyse the chains."""

import argparse
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from denseqcd.analytics import analyze
from denseqcd.analytics.ensembles.ensemble import NoProductionError
from denseqcd.analytics.ensembles.point import Point, read_point
from denseqcd.analytics.scale.scale_setting import ScaleChoice
from denseqcd.drivers._cli.chain_options import given_values, take_path
from denseqcd.drivers._cli.destinations import SCAN_PLOTS, SCAN_TABLES, check_scan_outputs
from denseqcd.drivers._cli.output import say
from denseqcd.drivers._cli.program import STOPPED, run
from denseqcd.drivers._cli.scan_options import scan_parser
from denseqcd.drivers._cli.stopping import take_stop
from denseqcd.drivers._cli.unit_options import unit_keywords
from denseqcd.drivers._reports.analysis_report import show
from denseqcd.drivers._reports.chain_log import log_notes
from denseqcd.drivers._reports.scan_log import following, log_order, log_plan
from denseqcd.lattice.io.run_search import find_runs
from denseqcd.lattice.io.tables import write_table
from denseqcd.lattice.runtime.errors import InputError, RunError
from denseqcd.lattice.runtime.parallel import on_root
from denseqcd.solvers.chains.scan import failure_message
from denseqcd.solvers.chains.scan_job import ScanJob
from denseqcd.solvers.chains.scan_plan import Task
from denseqcd.solvers.chains.scan_record import is_current_scan_record, scan_of_record
from denseqcd.solvers.parameters import resolved


def _resolve(options: argparse.Namespace) -> tuple[dict[str, Any], Path]:
    """The values and the folder. A scan's folder, or its scan.toml, is enough to name it."""
    world, file = MPI.COMM_WORLD, options.file
    values = given_values(options)
    stated = take_path(values, "out")
    out = options.out or stated or (file and on_root(world, lambda: scan_of_record(file))) or Path("runs", "scan")
    if file and on_root(world, lambda: is_current_scan_record(file, out)):
        values = given_values(options, with_file=False)
    return values, out


def _check_scale(units: dict[str, Any], tasks: Sequence[Task], out: Path) -> None:
    """Before the chains run. The analysis covers also those chains in the folder that this job leaves alone."""
    if not (choice := ScaleChoice.of(**units)).is_made:
        return
    points, notes = [Point.of(resolved(task.parameters)) for task in tasks], list[str]()
    with suppress(InputError):  # the folder may be new, and the analysis itself reports what else is wrong with it
        points += [read_point(run, [])[0] for run in find_runs([out])]
    choice.units(points, notes)
    for note in notes:
        warnings.warn(note, stacklevel=1)


def _analyze(out: Path, units: dict[str, Any]) -> None:
    try:
        analysis = analyze(out, **units)
    except NoProductionError as error:
        say(f"# no analysis: {error}")
        return
    except InputError as error:
        raise RunError(f"the chains are safe, but cannot be analysed: {error}") from error
    files = {out / file: getattr(analysis, name) for name, file in SCAN_TABLES.items() if getattr(analysis, name)}
    for path, table in files.items():
        write_table(path, table)
    show(analysis)
    plots = analysis.plot(out / SCAN_PLOTS)
    say(f"# wrote {', '.join(map(str, files))} and {len(plots)} plots in {out / SCAN_PLOTS}")


def main(words: Sequence[str]) -> int:
    world = MPI.COMM_WORLD
    options = scan_parser(__doc__).parse(words)
    values, out = _resolve(options)
    if options.ranks_per_chain is not None:
        values["ranks_per_chain"] = options.ranks_per_chain
    job = ScanJob(values, out, world)
    stop, tasks, waiting = take_stop(options, {"walltime": job.walltime}), job.tasks, job.waiting
    on_root(world, lambda: check_scan_outputs(out))
    on_root(world, lambda: _check_scale(unit_keywords(options), tasks, out))
    log_notes(job.notes)
    log_plan(out, len(tasks), waiting, world.size, job.size)
    if options.dry_run:
        log_order(waiting)
        return 0
    with stop, following(waiting) as listener:
        reports = job.run(stop, listener)
    failed = [report for report in reports if report.state == "failed"]
    unfinished = sum(report.state in ("stopped", "waiting") for report in reports)
    if unfinished:
        say(f"# stopped with {unfinished} of {len(tasks)} chains unfinished; the same command resumes them")
    elif world.rank == 0 and len(failed) < len(tasks):
        _analyze(out, unit_keywords(options))
    if failed and world.rank == 0:  # the others would give up on it, and abort, while it still analyses
        raise RunError(failure_message(waiting, failed, len(tasks)))
    return STOPPED if unfinished else 0


if __name__ == "__main__":
    run(main)
