"""The physics of an ensemble, and how it is read from a run folder."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...lattice.fields.physics import FIRST, LATER, PHYSICS, checked, later_values, notable, settled, value_text
from ...lattice.geometry.rank_grid import Shape, shape_text
from ...lattice.io.files.text import shown
from ...lattice.io.gauge.hdf5 import read_header
from ...lattice.io.toml_files import read_toml
from ...lattice.runtime.checks import whole_number
from ...lattice.runtime.errors import InputError

RUN_FORMAT_VERSION = 2
# The keys of run.toml that leave the ensemble as it is. Any other key may be physics that this version does not have.
NOT_PHYSICS = (
    *("format_version", "tuned", "out", "walltime", "thermalize", "trajectories", "tau", "seed", "start", "save_every"),
    *("measure_every", "measure_method", "noise_vectors", "no_source_columns", "integrator", "steps", "inner_steps"),
    *("mass_shifts", "force_tolerance", "action_tolerance", "max_iterations", "retune", "sums", "singular_values"),
)


class UnknownPhysicsError(InputError):
    """The run has a parameter that this version does not know, so nothing shows what its ensemble is."""


@dataclass(frozen=True)
class Point:
    """The physics of an ensemble. By their `values`, points sort into scans along which μ rises.

    `later` has the name and the value of each later parameter that differs from its default.
    """

    lattice: Shape
    beta: float
    kappa: float
    kappa_spatial: float
    pion_source: float
    later: tuple[tuple[str, Any], ...] = field(default=(), kw_only=True)
    mu: float

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Point":
        """From a run's parameters, a gauge file's, or a row of a table. What is no physics is ignored."""
        for name in ("lattice", "beta", "kappa", "mu"):
            if name not in values:
                raise InputError(f"{name} is missing")
        physics = settled(checked({"kappa_spatial": None, "pion_source": 0, **LATER, **values}))
        return cls(**{name: physics[name] for name in FIRST}, later=tuple(later_values(physics).items()))

    @property
    def sites(self) -> int:
        return math.prod(self.lattice)

    def values(self) -> dict[str, Any]:
        """Every physics parameter, with μ last."""
        first = {name: value for name, value in vars(self).items() if name not in ("later", "mu")}
        return first | LATER | dict(self.later) | {"mu": self.mu}

    def columns(self) -> dict[str, Any]:
        nt = self.lattice[3]
        couplings = {name: value for name, value in self.values().items() if name != "lattice"}
        return {"lattice": shape_text(self.lattice), "volume": self.sites // nt, "nt": nt, **couplings}

    def label(self, with_mu: bool = True) -> str:
        pairs = [f"{n} = {value_text(v)}" for n, v in notable(self.values()).items() if with_mu or n != "mu"]
        return ", ".join([shape_text(self.lattice), *pairs])


def _point_and_seed(values: Mapping[str, Any]) -> tuple[Point, int]:
    return Point.of(values), whole_number("seed", values.get("seed", 0))


def _stated_parameters(notes: Mapping[str, Any]) -> list[str]:
    """Those attributes of a checkpoint that are parameters of its chain. Only the physics and the seed are both."""
    try:
        return [name for name in notes if name in json.loads(notes["state"])["parameters"]]
    except (KeyError, TypeError, ValueError):
        return []


def read_point(folder: Path, notes: list[str]) -> tuple[Point, int]:
    """The physics and the seed. A record can be edited, so the checkpoint has the last word if it is there."""
    # A run.toml that the user wrote is left as it was, and the run then keeps its record beside it.
    path = record if (record := folder / "run.resolved.toml").exists() else folder / "run.toml"
    values = read_toml(path)
    try:
        if whole_number("format_version", values.get("format_version", 1)) > RUN_FORMAT_VERSION:
            raise InputError("its format needs a newer denseqcd")
        stated = _point_and_seed(values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    try:
        attributes = read_header(folder / "checkpoint.h5").notes
        real, names = _point_and_seed(attributes), _stated_parameters(attributes) or list(values)
    except (InputError, OSError):
        real, names = stated, list(values)
    if unknown := [shown(name) for name in names if name not in (*PHYSICS, *NOT_PHYSICS)]:
        raise UnknownPhysicsError(
            f"{folder} is left out: this version of denseqcd does not know its parameter {', '.join(unknown)}. "
            "Analyse it with the version that made it"
        )
    if real != stated:
        notes.append(
            f"{path} was changed after the run; the checkpoint's values are used: {real[0].label()}, seed = {real[1]}"
        )
    return real
