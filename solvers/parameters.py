"""The parameters of a Markov chain, checked once: the physics of lattice/fields/physics.py, and how it is sampled."""

from __future__ import annotations

import dataclasses
import difflib
import functools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

from ..lattice.fields.definitions import AUTO
from ..lattice.fields.physics import FIRST, Physics, as_stored, later_values, name_words, settled
from ..lattice.fields.physics import PHYSICS as PHYSICS
from ..lattice.geometry.lattice import parse_shape
from ..lattice.geometry.noise import name_to_word
from ..lattice.geometry.rank_grid import shape_text
from ..lattice.io.files.paths import expanded
from ..lattice.io.files.text import shown
from ..lattice.runtime.checks import one_of, real_number, whole_number
from ..lattice.runtime.errors import InputError
from .dynamics.integrators import SCHEMES
from .linear.singular_values import check_count
from .observables.columns import METHODS, MOST_SINGULAR_VALUES, NO_SOURCE_CHOICES, NOISE_VECTOR_RANGE, NOISE_VECTORS

T = TypeVar("T")

MAX_STEPS = 10_000
MAX_STATIC_WEIGHT = 300
LOOSEST_ACTION_TOLERANCE = 1e-7
SUMS = ("fast", "reproducible")
# Files leave these out while they have these values, so that earlier releases can read them.
UNSTATED = {"sums": "fast", "singular_values": 0}
# These are tuned unless they are given.
ALGORITHM = ("integrator", "steps", "inner_steps", "mass_shifts")
# All that the tuning may choose. Unlike the others, a force tolerance that was given outlasts a new tuning.
TUNED = (*ALGORITHM, "force_tolerance")
# Like the algorithm, these change the trajectories but not the ensemble.
INTEGRATION = ("tau", "force_tolerance", "action_tolerance")
# These may change when a chain is resumed, since no trajectory depends on them.
ADJUSTABLE = (
    *("trajectories", "save_every", "measure_every", "measure_method"),
    *("noise_vectors", "no_source_columns", "singular_values"),
)
# All that a resume may change.
CHANGEABLE = (*ADJUSTABLE, "max_iterations", *ALGORITHM, *INTEGRATION, "retune")


class _UnlessTuned(float):
    """A default that the tuning may replace. It is a number to scripts, and `auto` in files."""


_FORCE_TOLERANCE = _UnlessTuned(1e-8)


def is_auto(value: Any) -> bool:
    return value is None or isinstance(value, _UnlessTuned) or (isinstance(value, str) and value.lower() == AUTO)


def _sequence(name: str, value: Any) -> Sequence[Any]:
    values = value.tolist() if hasattr(value, "tolist") else value
    values = values if isinstance(values, list | tuple) else [values]
    if len(values) > 8:
        raise InputError(f"{name} has {len(values)} entries, but may have at most 8")
    return values


def _remembering_keywords(cls: type[T]) -> type[T]:
    """A dataclass alone cannot tell a value that was given from its default."""
    initialise = cls.__init__

    @functools.wraps(initialise)
    def remembering(self: T, **given: Any) -> None:
        initialise(self, **given)
        object.__setattr__(self, "_given", tuple(given))

    cls.__init__ = remembering  # type: ignore[assignment,method-assign]
    return cls


@_remembering_keywords
@dataclass(frozen=True, kw_only=True)
class Parameters(Physics):
    """A two-flavour chain at the isospin chemical potential `mu`. The names are those of `denseqcd hmc`.

    `kappa_spatial` is `kappa` unless it is given. `integrator`, `steps`, `inner_steps` and `mass_shifts` are
    chosen in thermalisation where they are None. A `Chain` in an existing folder takes omitted parameters from that
    folder, and not from the defaults. `retune` = N makes it tune again for N trajectories, once for each value of N.
    `force_tolerance` is tuned too unless you give a number. Its default of 1e-8 holds where `steps` is given.
    `terms` is only a record, which `Chain` fills in from its own argument of that name.
    """

    thermalize: int = 30
    trajectories: int = 20
    tau: float = 1.0
    seed: int = 0
    start: str | os.PathLike[str] = "hot"
    save_every: int = 10
    measure_every: int = 0
    measure_method: str = AUTO
    noise_vectors: int = NOISE_VECTORS
    no_source_columns: str = "measure"
    singular_values: int = 0
    integrator: str | None = None
    steps: int | None = None
    inner_steps: Sequence[int] | None = None
    mass_shifts: Sequence[float] | None = None
    force_tolerance: float = _FORCE_TOLERANCE
    action_tolerance: float = 1e-10
    max_iterations: int = 100_000
    retune: int = 0
    sums: str = "fast"

    def __post_init__(self) -> None:
        super().__post_init__()
        checked: dict[str, Any] = {
            "tau": real_number("tau", self.tau, 1e-6, 100),
            "seed": whole_number("seed", self.seed, 0, 2**64 - 1),
            "force_tolerance": _FORCE_TOLERANCE
            if is_auto(self.force_tolerance)
            else real_number("force_tolerance", self.force_tolerance, 1e-14, 1e-3),
            "action_tolerance": real_number("action_tolerance", self.action_tolerance, 1e-14, LOOSEST_ACTION_TOLERANCE),
            "measure_method": one_of("measure_method", self.measure_method, METHODS),
            "noise_vectors": whole_number("noise_vectors", self.noise_vectors, *NOISE_VECTOR_RANGE),
            "no_source_columns": one_of("no_source_columns", self.no_source_columns, NO_SOURCE_CHOICES),
            "max_iterations": whole_number("max_iterations", self.max_iterations, 1, 10**9),
            "sums": one_of("sums", self.sums, SUMS),
            "singular_values": whole_number("singular_values", self.singular_values, 0, MOST_SINGULAR_VALUES),
        }
        check_count(checked["singular_values"], parse_shape(self.lattice))
        for name in ("thermalize", "trajectories", "save_every", "measure_every", "retune"):
            checked[name] = whole_number(name, getattr(self, name), 0, 10**9)
        if (static := 2 * self.kappa * math.exp(abs(self.mu))) > MAX_STATIC_WEIGHT:
            raise InputError(
                f"kappa = {self.kappa} and mu = {self.mu} give 2 kappa exp|mu| = {static:.3g}, and the limit is "
                f"{MAX_STATIC_WEIGHT}. Above it the lattice is saturated with quarks, and double precision is not "
                "accurate enough for HMC"
            )
        if not isinstance(self.start, str | os.PathLike) or not os.fspath(self.start):
            raise InputError(f"start must be hot, cold or the name of a gauge file, not {self.start!r}")
        start = expanded(self.start)
        checked["start"] = start.lower() if start.lower() in ("hot", "cold") else start
        for name, value in (checked | self._checked_algorithm()).items():
            object.__setattr__(self, name, value)

    def _checked_algorithm(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in ALGORITHM}
        given = {name: None if is_auto(v) else v for name, v in given.items()}
        integrator, steps, inner, shifts = given.values()
        if integrator is not None:
            names = [name.strip() for name in integrator.split(",")] if isinstance(integrator, str) else integrator
            names = _sequence("integrator", names) or [names]
            integrator = ",".join(one_of("integrator", name, SCHEMES) for name in names)
        if steps is not None:
            steps = whole_number("steps", steps, 1, MAX_STEPS)
        if shifts is not None:
            shifts = tuple(real_number("mass_shifts", a, 0, 1e30) for a in _sequence("mass_shifts", shifts))
            if any(b <= a for a, b in pairwise((0, *shifts))):
                raise InputError(f"mass_shifts must be positive and in increasing order, not {list(shifts)}")
        if inner is not None:
            inner = _sequence("inner_steps", inner)  # the last may be 0
            inner = tuple(
                whole_number("inner_steps", n, int(i < len(inner)), MAX_STEPS) for i, n in enumerate(inner, 1)
            )
            if not 1 <= len(inner) <= len(shifts or ()) + 1:
                raise InputError(
                    f"inner_steps is {list(inner)}, but needs one entry for the gauge action. Before that entry it "
                    f"may have at most one for each of the {len(shifts or ())} mass_shifts"
                )
        return dict(zip(ALGORITHM, (integrator, steps, inner, shifts), strict=True))


NAMES = tuple(field.name for field in dataclasses.fields(Parameters))


def given_values(parameters: Parameters) -> dict[str, Any]:
    """Those that were named when it was made."""
    return {name: getattr(parameters, name) for name in vars(parameters).get("_given", NAMES)}


def spatial_kappa(parameters: Parameters) -> float:
    return parameters.kappa if parameters.kappa_spatial is None else parameters.kappa_spatial


def parameters_from(values: Mapping[str, Any]) -> Parameters:
    """Parameters from a mapping, where an unknown key is an error that names the nearest known one."""
    for name in values:
        if name not in NAMES:
            nearest = difflib.get_close_matches(name, NAMES, n=1)
            hint = f"did you mean {nearest[0]}?" if nearest else f"the names are {', '.join(NAMES)}"
            raise InputError(f"unknown parameter {shown(name)!r}; {hint}")
    return Parameters(**values)


def resolved(parameters: Parameters) -> dict[str, Any]:
    """Every parameter as a number, text or list, in a form that `parameters_from` takes back."""
    values = settled(dataclasses.asdict(parameters)) | {"lattice": shape_text(parse_shape(parameters.lattice))}
    values["force_tolerance"] = AUTO if is_auto(parameters.force_tolerance) else parameters.force_tolerance
    return {name: AUTO if v is None else list(v) if isinstance(v, tuple) else v for name, v in values.items()}


def as_recorded(values: Mapping[str, Any]) -> dict[str, Any]:
    """What a run folder states of these parameters."""
    return as_stored({name: v for name, v in values.items() if name not in UNSTATED or v != UNSTATED[name]})


def as_input(parameters: Parameters) -> dict[str, Any]:
    """The values to build other chains on.

    What follows other parameters still does so. There is no request to tune, and no later parameter at its default.
    """
    left_out = ["retune"] + ["kappa_spatial"] * (spatial_kappa(parameters) == parameters.kappa)
    values = resolved(parameters) | {name: AUTO for name in PHYSICS if getattr(parameters, name) == AUTO}
    return as_recorded({name: value for name, value in values.items() if name not in left_out})


def chain_identity(parameters: Parameters) -> dict[str, Any]:
    """The physics and the seed, as the chain's gauge files state them."""
    values = resolved(parameters)
    return as_stored({name: values[name] for name in (*PHYSICS, "seed")})


def overridden(values: Mapping[str, Any], newer: Mapping[str, Any]) -> dict[str, Any]:
    """Both, without what the newer ones outdate."""
    outdated = {
        "kappa_spatial": "kappa" in newer and "kappa" in values and values.get("kappa_spatial") == values["kappa"],
        "steps": bool(newer.get("retune")),
        "retune": not is_auto(newer.get("steps")),
    }
    return {name: value for name, value in values.items() if not outdated.get(name)} | dict(newer)


def pairs_text(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {list(v) if isinstance(v, tuple) else v}" for name, v in values.items())


def noise_stream(parameters: Parameters) -> int:
    """A stream of random numbers for each ensemble, so that chains which share a seed are independent."""
    values = resolved(parameters)
    later = [f"{name}={value}" for name, value in later_values(values).items()]
    return name_to_word(" ".join([*(str(values[name]) for name in FIRST), *later]))


def ensemble_name(parameters: Parameters) -> str:
    """A folder name such as `4x4x4x4_beta5_kappa0.15_mu0.6_seed0`."""
    values = resolved(parameters)
    return "_".join([values["lattice"], *name_words(values), f"seed{parameters.seed}"])
