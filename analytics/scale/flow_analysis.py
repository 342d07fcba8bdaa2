"""From the flow of runs or files to a table of scales, in which every doubtful value carries a flag. One rank."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ...lattice.fields.flow import LARGEST_STABLE_STEP
from ...lattice.fields.physics import LATER
from ...lattice.geometry.rank_grid import shape_text
from ...lattice.io.files.paths import PathLike, as_path, as_paths
from ...lattice.io.flow_tables import curves_of, largest_time
from ...lattice.io.tables import Table, table_from_rows
from ...lattice.runtime.checks import whole_number
from ...lattice.runtime.errors import InputError
from ..ensembles.flags import FLAGS as CHAIN_FLAGS
from ..ensembles.point import Point
from ..statistics.gamma_method import MIN_INDEPENDENT, Estimate
from .estimates import BOX_FRACTION, DEGREE, FINE_STEP, REFERENCE, FlowResults, Flows, best_flows, flow_results
from .flow_ensembles import FlowEnsemble, ensembles_of_files, ensembles_of_runs
from .flow_plots import plot_flows

_MARGIN = 1.25  # on the flow time that an extrapolation asks for
FLAGS = {
    "short": f"there are fewer than {MIN_INDEPENDENT} independent fields, so the error is unreliable. Run more "
    "trajectories, and save their fields",
    "drift": CHAIN_FLAGS["drift"],
    "replicas": CHAIN_FLAGS["replicas"],
    "frozen": "the topological charge hardly changes, so the chain may sample its sectors with the wrong weights, and "
    "the errors do not show that. Run a longer chain, or replicas. In a small or hot box, Q = 0 may be the true result",
    "box": f"the radius sqrt(8t) of the flow is more than {BOX_FRACTION} of a spatial extent, so the value depends on "
    "the volume. Use a larger lattice",
    "warm": f"the radius sqrt(8t) of the flow is more than {BOX_FRACTION} of the time extent, so the value is not that "
    "of zero temperature. Use a cold run with a longer time extent",
    "coarse": f"the steps are too coarse for an accuracy of 0.1%. Use a --step of at most {FINE_STEP}, and at least "
    f"{DEGREE} steps",
    "unstable": f"the integration of the flow is unstable, as it is for any --step above {LARGEST_STABLE_STEP}. Use a "
    "smaller step",
}


@dataclass(frozen=True)
class FlowAnalysis:
    """The results of `analyze_flow`: a `table` with a row for each ensemble, and `notes` that explain its flags.

    The member `results` is internal, and may change in any release.
    """

    table: Table
    notes: tuple[str, ...]
    results: tuple[FlowResults, ...] = field(repr=False)

    def plot(self, folder: PathLike) -> list[Path]:
        """Draw each ensemble's t²E and the history of its charge into `folder`, and return the files."""
        return plot_flows(self.results, as_path(folder))


def _way_on(flows: Flows, name: str) -> str:
    """For a scale that the flow has not reached."""
    end, limit = float(flows.times[-1]), largest_time(min(flows.ensemble.lattice))
    value, slope = (float(part.mean()) for part in flows.curve(name, end)) if flows.steps else (0.0, 0.0)
    what = "t²E" if name == "t0" else "t d(t²E)/dt"
    said = f"{what} is {value:.3g} at the last time, t = {end:g}, and has not reached {REFERENCE}"
    # Before t = 1 the curves are far from straight.
    needed = _MARGIN * (end + (REFERENCE - value) / slope) if end >= 1 and slope > 0 else math.inf
    if end >= limit - flows.step:
        return f"{said}. The flow already fills the box, so use a larger and colder lattice, or a smaller beta"
    time = math.ceil(min(needed, max(4 * end, 2), limit) / flows.step - 1e-9) * flows.step
    return f"{said}. Flow again with a longer time, such as --time {time:g}"


def _notes(results: FlowResults) -> list[str]:
    flows, notes = results.flows, []
    if lost := len({field[:2] for field in flows.ensemble.fields}) - len(flows.fields):
        notes.append(
            f"{lost} fields are left out, as they have another step or a shorter flow. To include them, flow all with "
            f"--time {flows.times[-1]:g} --step {flows.step:g}"
        )
    for flag, meaning in FLAGS.items():
        if names := [name for name, estimate in results.estimates.items() if flag in estimate.flags]:
            notes.append(f"flag '{flag}' on {'all values' if len(names) == 4 else ', '.join(names)}: {meaning}")
    for name, also in (("t0", " and the charge"), ("w0", "")):
        if "unreached" in results.estimates.get(name, Estimate()).flags:
            notes.append(f"flag 'unreached' on {name}{also}: {_way_on(flows, name)}")
    return [f"{flows.ensemble.label}: {note}" for note in notes]


def _physics_columns(ensembles: Sequence[FlowEnsemble]) -> list[dict[str, Any]]:
    """A file that states no physics has NaN or empty text, if others do state it."""
    points = [ensemble.point for ensemble in ensembles if ensemble.point]
    unused = LATER.keys() - {name for point in points for name, _ in point.later}
    known = {name: value for point in points[:1] for name, value in point.columns().items() if name not in unused}
    rows = []
    for one in ensembles:
        row: dict[str, Any] = {name: "" if isinstance(value, str) else math.nan for name, value in known.items()}
        row |= {"lattice": shape_text(one.lattice), "volume": math.prod(one.lattice[:3]), "nt": one.lattice[3]}
        rows.append({name: one.point.columns()[name] for name in row} if one.point else row)
    return rows


def _columns(results: FlowResults) -> dict[str, Any]:
    flows = results.flows
    row: dict[str, Any] = {"replicas": len(flows.chains), "fields": len(flows.fields), "flow_step": flows.step}
    row |= {"flow_time": float(flows.times[-1]), "charge_flow_time": results.charge_time}
    for name, estimate in results.estimates.items():
        row |= estimate.columns(name)
    return row


def _ensembles_of_table(table: Mapping[str, ArrayLike], skip: int, notes: list[str]) -> list[FlowEnsemble]:
    curves = curves_of(table, ["file", "lattice"] if "file" in table else ["run", "trajectory"], "the table")
    if not curves:
        raise InputError("the table has no rows")
    if "file" in table:
        if skip:
            raise InputError("skip is only for runs; leave out the files that you do not want")
        return ensembles_of_files(curves, notes)
    runs = {name: Path(str(name)) for name in dict.fromkeys(curve.labels[0] for curve in curves)}
    by_run = defaultdict(list)
    for curve in curves:
        by_run[runs[curve.labels[0]].resolve()].append(curve)
    return ensembles_of_runs(list(runs.values()), skip, notes, by_run)


def analyze_flow(source: PathLike | Iterable[PathLike] | Mapping[str, ArrayLike], *, skip: int = 0) -> FlowAnalysis:
    """t₀, w₀ and the topological charge of each ensemble, in lattice units.

    `source` is the folders of runs that have been flowed, or a table of `solvers.flow_fields`. The runs or files that
    the table names must still be there, since they say which fields form an ensemble. `skip` is as in `analyze`.
    """
    skip, notes = whole_number("skip", skip, 0, 10**12), list[str]()
    if isinstance(source, Mapping):
        ensembles = _ensembles_of_table(source, skip, notes)
    else:
        ensembles = ensembles_of_runs(as_paths(source), skip, notes)
    results = tuple(flow_results(best_flows(ensemble)) for ensemble in ensembles)
    rows = [physics | _columns(one) for physics, one in zip(_physics_columns(ensembles), results, strict=True)]
    return FlowAnalysis(table_from_rows(rows), (*notes, *(note for one in results for note in _notes(one))), results)


def run_scale(folders: PathLike | Iterable[PathLike], notes: list[str], skip: int = 0) -> tuple[Point, Estimate]:
    """The physics and t₀/a² of the one ensemble in folders of flowed runs. `notes` gets the reasons for its flags."""
    paths = as_paths(folders)
    ensemble, *others = ensembles_of_runs(paths, skip, notes)
    folder = ", ".join(map(str, paths))
    if others:
        raise InputError(f"{folder} has flowed runs of {len(others) + 1} ensembles; give a folder with only one")
    results = flow_results(best_flows(ensemble))
    t0 = results.estimates["t0"]
    if "unreached" in t0.flags:
        raise InputError(f"{folder} has no t0: {_way_on(results.flows, 't0')}")
    notes += _notes(FlowResults(results.flows, results.charge_time, results.charges, {"t0": t0}))
    assert ensemble.point
    return ensemble.point, t0
