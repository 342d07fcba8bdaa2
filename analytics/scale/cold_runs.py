"""The ensembles that set a scale: which one serves which couplings, and its t₀ and pion mass. One rank.

A cold run must have the couplings of the ensembles that it serves, no μ and no pion source. Its lattice is free.
"""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from ...lattice.fields.physics import notable, value_text
from ...lattice.geometry.rank_grid import shape_text
from ...lattice.io.files.text import command_text
from ...lattice.io.flow_tables import kept_curves
from ...lattice.io.hadron_tables import QUARKS, kept_measurements, key_of
from ...lattice.io.run_search import saved_files
from ...lattice.runtime.errors import InputError
from ..ensembles.ensemble import Ensemble, read_ensembles
from ..ensembles.point import Point
from ..ensembles.replica import Replica
from ..ensembles.units import Couplings, couplings
from ..hadrons.kept import kept_pion_mass
from ..statistics.gamma_method import MISSING, Estimate
from .flow_analysis import run_scale

_SMALLEST_EXTENT = 8  # of the cold run that a message suggests


def _folders(ensemble: Ensemble) -> list[Path]:
    return [replica.path for replica in ensemble.replicas]


def name_of(ensemble: Ensemble) -> str:
    first, *others = _folders(ensemble)
    return f"{first}" + f" (and {len(others)} more)" * bool(others)


def differences(one: Couplings, other: Couplings) -> dict[str, str]:
    """For each coupling that differs, its two values. κ_s is left out if it only follows κ."""
    first, second = dict(one), dict(other)
    if all(values["kappa_spatial"] == values["kappa"] for values in (first, second)):
        del first["kappa_spatial"]
    return {
        name: f"{name} = {value_text(value) or 'none'}, not {value_text(second[name]) or 'none'}"
        for name, value in first.items()
        if value != second[name]
    }


def _how_to_make(point: Point) -> str:
    extent = max(*point.lattice[:3], _SMALLEST_EXTENT)
    values = notable(dict(couplings(point)))
    steps = f"then {command_text('flow', 'COLD')} and {command_text('hadrons', 'COLD')}, and give --scale COLD"
    if "terms" in values:
        return f"Run a cold chain with the same terms at mu = 0, with save_every, into a folder COLD, {steps}"
    options = [word for name, value in values.items() for word in (f"--{name.replace('_', '-')}", value_text(value))]
    lattice = shape_text((extent, extent, extent, 2 * extent))
    return f"Run {command_text('hmc', '--lattice', lattice, *options, '--save-every', 10, '--out', 'COLD')}, {steps}"


def _objections(cold: Point, point: Point) -> list[str]:
    state = [f"{name} = {value_text(value)}, not 0" for name in ("mu", "pion_source") if (value := getattr(cold, name))]
    return [*differences(couplings(cold), couplings(point)).values(), *state]


def _refusal(ensembles: Iterable[Ensemble], points: Collection[Point]) -> InputError:
    """For the pair that comes closest."""
    pairs = ((cold, point) for cold in ensembles for point in points)
    cold, point = min(pairs, key=lambda pair: len(_objections(pair[0].point, pair[1])))
    return InputError(
        f"{name_of(cold)} cannot set the scale of {point.label(with_mu=False)}: it has "
        f"{'; '.join(_objections(cold.point, point))}. Each set of couplings needs a run of its own, without mu and "
        f"pion source. {_how_to_make(point)}"
    )


def cold_ensembles(
    folders: Sequence[Path], points: Collection[Point], skip: int, notes: list[str]
) -> dict[Couplings, Ensemble]:
    """One for the couplings of each point. Each folder must serve some point, but may hold other runs too."""
    wanted = {couplings(point) for point in points}

    def serving(ensembles: Iterable[Ensemble]) -> list[Ensemble]:
        return [one for one in ensembles if couplings(one.point) in wanted and not _objections(one.point, one.point)]

    found: list[Ensemble] = []
    for folder in folders:
        ensembles = read_ensembles([folder], skip, notes)
        if not serving(ensembles):
            raise _refusal(ensembles, points)
        found += serving(ensembles)
    if len(folders) > 1:  # replicas may lie in different folders
        found = read_ensembles([path for one in found for path in _folders(one)], skip, notes)
    chosen: dict[Couplings, Ensemble] = {}
    for one in found:
        if (first := chosen.setdefault(couplings(one.point), one)) is not one:
            raise InputError(
                f"{name_of(first)} and {name_of(one)} have the same couplings on different lattices, so either could "
                "set the scale. Give --scale only the colder and larger one"
            )
    if lacking := [point for point in points if couplings(point) not in chosen]:
        raise _refusal(found, lacking[:1])
    return chosen


def _saved(replica: Replica) -> set[int]:
    """The trajectories of production whose fields are there."""
    return {trajectory for trajectory, _ in saved_files(replica.path)} & set(replica.history["trajectory"].tolist())


def _how_to_measure(ensemble: Ensemble, program: str) -> str:
    measure = command_text(program, *_folders(ensemble))
    if any(map(_saved, ensemble.replicas)):
        return f"Run {measure}"
    extend = command_text("hmc", "--out", ensemble.replicas[0].path, "--save-every", 10, "--trajectories", "N")
    return f"It has no saved fields of production. Run {extend} with a larger N, and then {measure}"


def _stale(replica: Replica, done: Collection[int], program: str, result: str) -> list[str]:
    saved = _saved(replica)
    if not (left := saved.difference(done)):
        return []
    return [
        f"{replica.path}: {result} lacks {len(left)} of the {len(saved)} saved fields. To include them, run "
        f"{command_text(program, replica.path)}"
    ]


def cold_t0(ensemble: Ensemble, skip: int, notes: list[str]) -> Estimate:
    """t₀/a². `skip` must be that with which the ensemble was read."""
    flowed = [{curve.labels[-1] for curve in kept_curves(replica.path)} for replica in ensemble.replicas]
    if not any(flowed):
        raise InputError(f"{name_of(ensemble)} has no results of the flow. {_how_to_measure(ensemble, 'flow')}")
    for replica, done in zip(ensemble.replicas, flowed, strict=True):
        notes += _stale(replica, done, "flow", "t0") if done else []
    return run_scale(_folders(ensemble), notes, skip)[1]


def cold_pion_mass(ensemble: Ensemble, notes: list[str]) -> tuple[Estimate, str]:
    """a m_π of the ensemble's own quarks, or else MISSING and the reason."""
    physics, name = ensemble.point.values(), name_of(ensemble)
    if not physics["kappa"]:
        return MISSING, f"{name} has no pion mass, because it has no quarks"
    own = key_of({key: value for key, value in physics.items() if key != "pion_source_on"}, QUARKS)
    kept = [kept_measurements(replica.path) for replica in ensemble.replicas]
    measured = [{one.rows[0]["trajectory"] for one in some if one.key(QUARKS) == own} for some in kept]
    advice = _how_to_measure(ensemble, "hadrons")
    if not any(measured):
        which = " of its own quarks, only of other valence quarks" * any(kept)
        return MISSING, f"{name} has no pion mass, because it has no correlators{which}. {advice}"
    mass = kept_pion_mass({replica.path: replica.history for replica in ensemble.replicas}, physics, notes)
    if not mass.value > 0:
        return MISSING, f"{name} has no pion mass, because its correlators give no fit. {advice} to see why"
    for replica, done in zip(ensemble.replicas, measured, strict=True):
        notes += _stale(replica, done, "hadrons", "the pion mass")
    if mass.flags:
        notes.append(
            f"{name}: the pion mass is flagged {', '.join(sorted(mass.flags))}, and so is all that depends on it. "
            f"{command_text('hadrons', *_folders(ensemble), '--plot', 'DIR')} shows its fit"
        )
    return mass, ""
