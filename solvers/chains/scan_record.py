"""What a scan's folder remembers, and the chains that a command means in it. One rank.

scan.state.json has every chain that was ever asked for, with the requests that it has not followed yet, and the
settings for further chains. scan.toml repeats the lists and those settings for people, and is valid input. Once it
is edited it is left alone, and each edit counts once, as if it had been given.
"""

import json
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ...lattice.fields.physics import DEFINITIONS, LATER, as_stored, warn_of_idle_smearing
from ...lattice.io.files.atomic import write_file
from ...lattice.io.files.caches import look_afresh
from ...lattice.io.files.locks import updating
from ...lattice.io.files.text import read_bytes
from ...lattice.io.tables import check_writable
from ...lattice.runtime.errors import InputError
from ..parameters import (
    ADJUSTABLE,
    ALGORITHM,
    UNSTATED,
    Parameters,
    as_input,
    ensemble_name,
    is_auto,
    overridden,
    parameters_from,
    resolved,
)
from ..storage.checkpoints import LATEST, has_checkpoint, latest_state
from ..storage.parameter_files import is_ours, read_parameter_file, record_text, warn_of_stale_kappa
from ..storage.places import SCAN_RECORD, SCAN_STATE
from ..storage.resumption import supplied_note
from ..storage.run_record import OF_THE_JOB, stored_parameters
from .scan_plan import LISTED, Task, check_count, check_is_no_run, check_one_value, plan_chain, scan_points

FORMAT_VERSION = 1
RECORD, STATE = SCAN_RECORD, SCAN_STATE
# Unlike a lone chain, a scan is run for its table.
DEFAULTS: dict[str, Any] = {"measure_every": 2}
_MOST_STATE_BYTES = 2**28

Values = dict[str, Any]
Lists = Mapping[str, Sequence[Any]]


@dataclass
class _Entry:
    """`waiting` is what the chain was asked for when it had the values `had`; all its settings if it had not begun."""

    point: Values
    waiting: Values = field(default_factory=dict)
    had: Values = field(default_factory=dict)

    def pending(self, stored: Values | None) -> Values:
        """A request is over once the chain has another value, be it the one asked for or one from `hmc`."""
        if stored is None:
            return self.waiting
        return {name: v for name, v in self.waiting.items() if name in self.had and self.had[name] == stored[name]}


def _point(parameters: Parameters) -> Values:
    """It keeps an idle value, which is meant for the further chains in which it has an effect."""
    idle = {name: getattr(parameters, name) for name, one in DEFINITIONS.items() if one.is_idle(vars(parameters))}
    return {name: value for name, value in as_stored(as_input(parameters) | idle).items() if name in LISTED}


def _settings(values: Mapping[str, Any]) -> Values:
    return {name: value for name, value in values.items() if name not in LISTED}


def _distinct(values: Sequence[Any]) -> list[Any]:
    return list({repr(value): value for value in values}.values())


def _plain(values: Mapping[str, Any]) -> Values:
    """As they come back from the state file."""
    return dict(json.loads(json.dumps(values, default=str)))


def scan_of_record(file: Path) -> Path | None:
    """The folder of the scan, if the file is the scan.toml of one that has begun."""
    has_begun = (file.parent / STATE).exists() or any(file.parent.glob(f"*/{LATEST}"))
    return file.parent if file.name == RECORD and has_begun else None


def is_current_scan_record(file: Path, folder: Path) -> bool:
    """Whether the file only repeats what the folder supplies anyway, so that nothing in it counts as given."""
    return file.resolve() == (folder / RECORD).resolve() and is_ours(file)


class ScanRecord:
    """The scan in `folder`, which need not exist. Nothing is written before `write`."""

    def __init__(self, folder: Path) -> None:
        look_afresh(folder)
        check_is_no_run(folder)
        self.folder = folder
        state = self._read_state()
        self.ranks_per_chain: int = state.get("ranks_per_chain", 1)
        self._common: Values = state.get("common", {})
        self._chains: dict[str, _Entry] = state.get("chains", {})
        self._seen: Values | None = state.get("seen")  # the values of scan.toml that have had their effect
        self._asked: set[str] = set()
        path = folder / RECORD
        self._is_users = os.path.lexists(path) and not is_ours(path)
        self._stated = read_parameter_file(path) if path.is_file() and path.stat().st_size else {}
        if self._stated and not state and not self._is_users:
            self._adopt_record()
        self._adopt_folders()

    def _read_state(self) -> Values:
        path = self.folder / STATE
        if not path.exists() or not path.stat().st_size:
            return {}
        try:
            state = json.loads(read_bytes(path, _MOST_STATE_BYTES))
            if state["format_version"] <= FORMAT_VERSION:
                chains = {name: _Entry(**entry) for name, entry in state["chains"].items()}
                return {**state, "common": dict(state["common"]), "chains": chains}
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path} is damaged; delete it, and the scan will be rebuilt from the chains' folders"
            ) from error
        raise InputError(f"{path} needs a newer denseqcd")

    def _stored(self, name: str) -> Values | None:
        state = latest_state(self.folder / name)
        return resolved(parameters_from(state.parameters)) if state else None

    def _adopt_record(self) -> None:
        """A scan.toml without a state, as earlier releases left it, holds the latest command."""
        self._common = _settings(self._stated)
        lists = {name: v if isinstance(v, list) else [v] for name, v in self._stated.items() if name in LISTED}
        for point in scan_points(lists, {}):
            entry = self._chains[ensemble_name(point)] = _Entry(_point(point), dict(self._common))
            with suppress(InputError):  # told when the chain is asked for
                if stored := self._stored(ensemble_name(point)):
                    entry.had = {name: stored[name] for name in ADJUSTABLE}

    def _adopt_folders(self) -> None:
        for path in sorted(self.folder.glob("*_seed*")):
            if path.name not in self._chains and has_checkpoint(path):
                with suppress(InputError):
                    if ensemble_name(parameters := stored_parameters(path)) == path.name:
                        self._chains[path.name] = _Entry(_point(parameters))
                        self._common = self._common or _settings(as_input(parameters))

    def job_values(self) -> Values:
        """What the user has written into scan.toml about the job rather than the chains."""
        return {
            name: v for name, v in self._stated.items() if name in (*OF_THE_JOB, "ranks_per_chain") and name != "out"
        }

    def group_size(self, given: int | None, ranks: int) -> tuple[int, list[str]]:
        """The ranks per chain in a job of so many `ranks`, and notes for the log."""
        if given is not None or (own := self.ranks_per_chain) == 1:
            return 1 if given is None else given, []
        if ranks % own:
            return 1, [f"each chain gets one rank: the scan's ranks_per_chain = {own} does not divide {ranks}"]
        return own, [f"ranks_per_chain = {own} is taken from {self.folder}"]

    def edits(self) -> Values:
        """The values in a scan.toml of the user's that are new. If one list is, all lists are."""
        stated = {name: v for name, v in self._stated.items() if name not in (*OF_THE_JOB, "ranks_per_chain")}
        new = {name for name, v in _plain(stated).items() if self._is_users and v != (self._seen or {}).get(name)}
        return {name: v for name, v in stated.items() if name in new or (name in LISTED and new & set(LISTED))}

    def take_edits(self, lists: Lists, edited: Mapping[str, Any], given: Mapping[str, Any]) -> None:
        """The edited lists add their chains, and the other values hold for all unless one is `given` as well."""
        values = {name: value for name, value in overridden(edited, given).items() if name not in given}
        points = scan_points(lists, {}) if lists else []
        if len(lists.get("kappa", ())) == len(lists.get("kappa_spatial", ())) == 1:
            kappas = {name: lists[name][0] for name in ("kappa", "kappa_spatial")}
            warn_of_stale_kappa(self.folder / RECORD, self._stated | kappas)
        if values and (self._seen is not None or not points):
            points = [*self._points({}), *points] if self._chains else points
        self._ask(points, values)
        self._common = overridden(self._common, {name: v for name, v in values.items() if name != "retune"})

    def _own_points(self) -> list[Values]:
        """Those of the chains. An idle value gives way to that of a chain in which the parameter has an effect."""
        points = [LATER | entry.point for entry in self._chains.values()]
        for name, definition in DEFINITIONS.items():
            if active := next((point for point in points if not definition.is_idle(point)), None):
                points = [point | {name: active[name]} if definition.is_idle(point) else point for point in points]
        return list(map(as_stored, points))

    def _points(self, lists: Lists) -> list[Parameters]:
        """The scan's chains, with each combination of `lists` in place of their own values."""
        rests = [{n: v for n, v in point.items() if n not in lists} for point in self._own_points()]
        rests = _distinct(rests) or [{}]
        check_count(len(rests) * math.prod(map(len, lists.values())))
        return [point for rest in rests for point in scan_points(lists, rest)]

    def _task(self, point: Parameters, values: Mapping[str, Any]) -> Task:
        name = ensemble_name(point)
        stored, entry = self._stored(name), self._chains.get(name)
        earlier = entry.pending(stored) if entry else {}
        if stored is None:
            earlier = earlier or DEFAULTS | self._common
        fixed = {name: value for name, value in resolved(point).items() if name in LISTED}
        task = plan_chain(self.folder / name, overridden(earlier, values) | fixed)
        waiting = {n: v for n, v in _settings(resolved(task.parameters)).items() if not stored or v != stored[n]}
        self._chains[name] = _Entry(_point(point), waiting, {n: stored[n] for n in waiting} if stored else {})
        self._asked.add(name)
        return task

    def _ask(self, points: Sequence[Parameters], values: Mapping[str, Any]) -> list[Task]:
        return [self._task(point, values) for point in {ensemble_name(point): point for point in points}.values()]

    def plan(self, lists: Lists, values: Mapping[str, Any]) -> tuple[list[Task], list[str]]:
        """The chains that these lists and other values mean, and notes for the log. The folder supplies the rest."""
        has_values = bool(self._common)
        points = self._points(lists)
        if "stout_rho" in lists:
            warn_of_idle_smearing([vars(point) for point in points])
        tasks = self._ask(points, values)
        check_one_value([entry.point for entry in self._chains.values()])
        if len(tasks) == len(self._chains):  # settings for a few chains say nothing about further ones
            self._keep_settings(values, resolved(tasks[0].parameters))
        chains = [as_input(task.parameters) for task in tasks]
        names = dict.fromkeys(name for chain in chains for name in chain if name not in (*lists, *values))
        chains = [LATER | UNSTATED | chain for chain in chains]
        supplied = {name: _distinct([chain.get(name, "kappa") for chain in chains]) for name in names}
        supplied = {name: found[0] if len(found) == 1 else found for name, found in supplied.items()}
        defaults = resolved(Parameters(**DEFAULTS))
        is_telling = has_values or any(task.done for task in tasks) or not supplied.items() <= defaults.items()
        notes = [supplied_note(self.folder, supplied, defaults)] if supplied and is_telling else []
        if others := len(self._chains) - len(tasks):
            notes.append(f"the scan has {others} more; a command without lists includes them")
        return tasks, notes

    def _keep_settings(self, values: Mapping[str, Any], checked: Values) -> None:
        given = {
            name: value if name in ALGORITHM and is_auto(value) else checked[name] for name, value in values.items()
        }
        if not is_auto(given.get("inner_steps")):
            given["mass_shifts"] = checked["mass_shifts"]
        elif "mass_shifts" in given and is_auto(checked["inner_steps"]):
            given["inner_steps"] = checked["inner_steps"]
        self._common = {name: v for name, v in overridden(self._common, given).items() if name != "retune"}

    def check_writable(self) -> None:
        check_writable(self.folder / STATE)
        if not self._is_users:
            check_writable(self.folder / RECORD)

    def _record_text(self) -> str:
        points = self._own_points()
        names = [name for name in LISTED if any(name in point for point in points)]
        lists = {name: _distinct([(LATER | point).get(name, point["kappa"]) for point in points]) for name in names}
        values = (
            as_input(Parameters(**DEFAULTS)) | self._common | {n: v if len(v) > 1 else v[0] for n, v in lists.items()}
        )
        combinations = math.prod(map(len, lists.values()))
        remark = f"This folder has {len(points)} of the {combinations} combinations of the lists."
        return record_text(values, remarks=[remark] if combinations > len(points) else [])

    def write(self) -> None:
        """Remember what was planned. Call it again after the chains have run, to forget what they have done."""
        for name in self._asked:
            with suppress(InputError):
                entry = self._chains[name]
                entry.waiting = entry.pending(self._stored(name))
                entry.had = {key: value for key, value in entry.had.items() if key in entry.waiting}
        with updating(self.folder / STATE):
            self._merge_and_write()

    def _merge_and_write(self) -> None:
        """Another job may have planned other chains meanwhile."""
        self._chains |= {n: entry for n, entry in self._read_state().get("chains", {}).items() if n not in self._asked}
        path = self.folder / RECORD
        if not os.path.lexists(path) or is_ours(path):
            write_file(path, self._record_text())
            self._stated = read_parameter_file(path)
        state = {
            "format_version": FORMAT_VERSION,
            "ranks_per_chain": self.ranks_per_chain,
            "common": self._common,
            "seen": _plain(self._stated),
            "chains": {name: asdict(entry) for name, entry in self._chains.items()},
        }
        write_file(self.folder / STATE, json.dumps(state, indent=1) + "\n")
