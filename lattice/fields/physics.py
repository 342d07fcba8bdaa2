"""The parameters that define an ensemble, and the quarks. Nothing here communicates.

A new parameter is one entry: in `_OfTheQuarks` if a measurement depends on it, and else in `_OfTheGaugeField`. Options,
TOML, run folders, gauge files, the noise, scans, measurements and the analysis all follow from that entry. Then
write the code that uses it. For a parameter of the quarks, also give `WilsonOperator`, `measure` and `pion_correlator`
a keyword.

Each parameter beyond the six of the first release is a *later* one. Its default must give the physics that there was
without it, and may never change: nothing stores a later parameter at its default, and whatever lacks it means that.
"""

from __future__ import annotations

import hashlib
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from ..geometry.lattice import parse_shape
from ..geometry.rank_grid import shape_text
from ..runtime.errors import InputError
from . import definitions as kinds
from .definitions import Definition, parameter


def alpha_csw(values: Mapping[str, Any]) -> float:
    """The fit of Jansen and Sommer for two flavours, hep-lat/9803017."""
    if values["beta"] < 5.2 or values["gauge_action"] != "wilson" or values["stout_steps"]:
        raise InputError(
            "csw = auto is known only for beta >= 5.2, with the Wilson gauge action and no stout steps; give a number"
        )
    g2 = 6 / values["beta"]
    return (1 - 0.454 * g2 - 0.175 * g2**2 + 0.012 * g2**3 + 0.045 * g2**4) / (1 - 0.720 * g2)


@dataclass(frozen=True, kw_only=True)
class _OfTheGaugeField:
    lattice: str | Sequence[int] = parameter(
        (4, 4, 4, 4), kinds.Extents(), "the number of sites in the directions x, y, z and t"
    )
    beta: float = parameter(5.0, kinds.Real("B", 0, 1000), "the gauge coupling, 6/g^2", symbol="β")
    gauge_action: str = parameter(
        "wilson",
        kinds.Word("wilson", "symanzik", "iwasaki"),
        "the gauge action: plaquettes alone, or with rectangles at c1 = -1/12 (symanzik) or -0.331 (iwasaki)",
        symbol="gauge action",
        needs="beta",
    )
    terms: str = parameter("", kinds.Record(), "the names and couplings of the terms given to `Chain`", scanned=False)


@dataclass(frozen=True, kw_only=True)
class _OfTheQuarks:
    kappa: float = parameter(
        0.15, kinds.Real("K", 0, 1.0), "the hopping parameter; 0 gives the pure gauge theory", symbol="κ"
    )
    kappa_spatial: float | None = parameter(
        None, kinds.Real("K", 0, 1.0), "the hopping parameter in x, y and z; 0 gives static quarks", symbol="κ$_s$"
    )
    mu: float = parameter(
        0.0, kinds.Real("MU", -30.0, 30.0), "the isospin chemical potential: the u quark has +MU and the d quark -MU"
    )
    pion_source: float = parameter(
        0.0, kinds.Real("L", 0, 100), "the pion source; on all sites it gives the weight det(D†D + L²)", symbol="λ"
    )
    pion_source_on: str = parameter(
        "all",
        kinds.Word("all", "even"),
        "the sites that have the pion source. even puts 2L on the even sites, which keeps even-odd preconditioning and "
        "is recommended. The two are the same theory only at L = 0",
        symbol="source sites",
        needs="pion_source",
    )
    csw: float | str = parameter(
        0.0,
        kinds.Real("X", 0, 10),
        "the coefficient of the clover term; auto is the value of the ALPHA collaboration, for beta >= 5.2",
        symbol="c$_{sw}$",
        auto=alpha_csw,
        needs="kappa",
    )
    stout_steps: int = parameter(
        0, kinds.Whole(0, 20), "the number of stout smearing steps of the quarks' links", symbol="stout steps"
    )
    stout_rho: float = parameter(
        0.1, kinds.Real("R", 0, 0.25), "the weight of each staple in a stout step", symbol="ρ", needs="stout_steps"
    )

    @property
    def source_is_even(self) -> bool:
        """Whether the weight is det(M†M + 4λ²) with λ > 0, where M is the even-odd Schur complement of D.

        It is internal, and may change in any release.
        """
        return self.pion_source > 0 and self.pion_source_on == "even"

    @property
    def source_strength(self) -> float:
        """The pion source on each site that has one. Its square is added to D†D, or to M†M.

        It is internal, and may change in any release.
        """
        return 2 * self.pion_source if self.source_is_even else self.pion_source

    def allows_even_odd(self, shape: Sequence[int]) -> bool:
        """Whether the weight can be written with M. With a source on all sites, it cannot.

        It is internal, and may change in any release.
        """
        return not any(extent % 2 for extent in shape) and (self.source_is_even or not self.pion_source)

    def check_lattice(self, shape: Sequence[int]) -> None:
        """Refuse a lattice that does not suit these quarks. It is internal, and may change in any release."""
        if self.source_is_even and not self.allows_even_odd(shape):
            raise InputError(
                f"pion_source_on = even needs four even extents, but the lattice is {shape_text(shape)}. Across the "
                "boundary of an odd extent, even sites are neighbours, so there is no even-odd split. Use even "
                "extents, or pion_source_on = all"
            )


@dataclass(frozen=True, kw_only=True)
class Physics(_OfTheQuarks, _OfTheGaugeField):
    """All that defines an ensemble, checked. What follows other parameters stays None or `auto`; see `settled`."""

    def __post_init__(self) -> None:
        for name, value in checked(vars(self)).items():
            object.__setattr__(self, name, value)
        self.check_lattice(parse_shape(self.lattice))


@dataclass(frozen=True, kw_only=True)
class Quarks(_OfTheQuarks):
    """The quarks as the operator, the actions and the measurements take them: checked, with no None and no `auto`.

    `boundary` is the sign that a quark gains when it wraps round x, y, z and t. A chain always has the default.
    """

    kappa_spatial: float
    csw: float = 0.0
    boundary: Sequence[int] = (1, 1, 1, -1)

    def __post_init__(self) -> None:
        if len(self.boundary) != 4 or any(sign not in (1, -1) for sign in self.boundary):
            raise InputError(f"boundary must be four signs, 1 or -1, not {self.boundary!r}")
        warn_of_idle_smearing([values := checked(vars(self))])
        for name, value in {**settled(values), "boundary": tuple(map(int, self.boundary))}.items():
            object.__setattr__(self, name, value)

    @property
    def diagonal_is_regular(self) -> bool:
        """Whether even-odd preconditioning can count on inverting the clover term.

        On a random field, the lowest eigenvalues of that term reach down to about 1 − 2.5 κ c_sw.
        """
        return self.kappa * self.csw < 0.4


DEFINITIONS: dict[str, Definition] = {field.name: field.metadata["definition"] for field in fields(Physics)}
PHYSICS = tuple(DEFINITIONS)
OF_THE_QUARKS = tuple(field.name for field in fields(_OfTheQuarks))
# These are stored even at their defaults. The noise and the names of folders depend on their order.
FIRST = ("lattice", "beta", "kappa", "kappa_spatial", "mu", "pion_source")
# The default of each later parameter. They are sorted, so that nothing stored depends on the order of the entries.
LATER: dict[str, Any] = {name: DEFINITIONS[name].default for name in sorted(PHYSICS) if name not in FIRST}
LATER_OF_THE_QUARKS = {name: default for name, default in LATER.items() if name in OF_THE_QUARKS}


def checked(values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `values` that are physics parameters, each in its usual type."""
    return {name: one.checked(name, values[name]) for name, one in DEFINITIONS.items() if name in values}


def settled(values: Mapping[str, Any]) -> dict[str, Any]:
    """Checked values with the quarks among them, a number for each that follows others, and no idle value."""
    plain = dict(values)
    if plain["kappa_spatial"] is None:
        plain["kappa_spatial"] = plain["kappa"]
    if plain.get("csw") and plain["kappa_spatial"] != plain["kappa"]:
        raise InputError(
            f"csw = {plain['csw']} needs kappa_spatial = kappa, but these are {plain['kappa_spatial']} and "
            f"{plain['kappa']}. The clover term has one coefficient for all directions. Use csw = 0, or equal kappas"
        )
    return plain | {name: one.settled(name, plain) for name, one in DEFINITIONS.items() if name in plain}


def warn_of_idle_smearing(points: Sequence[Mapping[str, Any]]) -> None:
    """Whoever gives stout_rho means to smear. `points` are the checked values of all that was asked for together."""
    points = [LATER | dict(point) for point in points]
    given = [point["stout_rho"] for point in points if point["stout_rho"] != LATER["stout_rho"]]
    if given and not any(point["stout_steps"] for point in points):
        warnings.warn(
            f"stout_rho = {given[0]} has no effect, because stout_steps is 0. To smear the links, give stout_steps too",
            stacklevel=1,
        )


def quarks_of(physics: Physics) -> Quarks:
    values = settled(vars(physics))
    return Quarks(**{name: values[name] for name in OF_THE_QUARKS})


def later_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """The later parameters among `values` that differ from their defaults."""
    return {name: values[name] for name, default in LATER.items() if values.get(name, default) != default}


def as_stored(values: Mapping[str, Any]) -> dict[str, Any]:
    """`values` without the later parameters that are at their defaults. `LATER | stored` puts them back."""
    return {name: value for name, value in values.items() if name not in LATER or value != LATER[name]}


def as_stored_rows(rows: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Rows for one table. All have, before `mu`, just those later parameters that any has at another value."""
    rows = list(rows)
    used = sorted({name for row in rows for name in later_values(row)})

    def stored(row: Mapping[str, Any]) -> dict[str, Any]:
        names = [name for name in row if name not in LATER]
        place = names.index("mu")
        return {name: row[name] if name in row else LATER[name] for name in (*names[:place], *used, *names[place:])}

    return list(map(stored, rows))


def notable(values: Mapping[str, Any]) -> dict[str, Any]:
    """Of settled values, those that a name or a caption mentions beside the lattice."""
    plain = {"kappa_spatial": values["kappa"], "pion_source": 0}
    first = {name: values[name] for name in FIRST[1:] if name in values and values[name] != plain.get(name)}
    return first | later_values(values)


def value_text(value: float | str) -> str:
    """With all its digits, so that different values have different texts."""
    return value if isinstance(value, str) else repr(value).removesuffix(".0")


def _name_text(value: float | str) -> str:
    """A text that is not one word becomes its first word and a checksum."""
    if not isinstance(value, str):
        return value_text(value)
    word = re.split(r"\W", value)[0][:32]
    return f"-{word}" if word == value else f"-{word}-{hashlib.sha256(value.encode()).hexdigest()[:8]}"


def name_words(values: Mapping[str, Any]) -> list[str]:
    """The `notable` values as the parts of a file's name, such as `beta5` and `pion-source0.1`."""
    return [name.replace("_", "-") + _name_text(v) for name, v in notable(values).items()]
