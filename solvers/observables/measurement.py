"""Measure the quarks on a gauge field, exactly or with noise vectors.

A row of results has the couplings, the gauge observables and what columns.py lists, whatever the method.
Every function that takes a field is collective, and every rank gets the result. The stochastic method runs on all
of the field's ranks. The exact one runs on one rank for each μ, which gets the whole field.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...lattice.fields.gauge import GaugeField
from ...lattice.fields.physics import DEFINITIONS, Quarks, later_values
from ...lattice.fields.stout import smeared
from ...lattice.fields.wilson import WilsonOperator
from ...lattice.geometry.noise import Noise
from ...lattice.io.gauge import checksums
from ...lattice.io.run_rows import WEIGHT_RATIO, close, singular_value_name
from ...lattice.io.tables import Table, table_from_rows
from ...lattice.runtime.checks import whole_number
from ...lattice.runtime.errors import InputError
from ...lattice.runtime.job import RankWarning
from ...lattice.runtime.parallel import from_all, on_all, on_root
from ..linear.cg import MAX_ITERATIONS
from ..linear.singular_values import Eigensolver
from .columns import COLUMNS, NO_SOURCE_FLAG, NOISE_VECTORS, Request, Values, no_source_flag
from .measuring_ranks import measuring_ranks
from .source_weight import stochastic_log_ratio
from .stochastic import StochasticField

Row = dict[str, Any]
_OF_THE_FIELD = ("method", "kappa", "kappa_spatial", "mu", "pion_source", "plaquette", "polyakov_re", "polyakov_im")
# A row also has each later parameter of its quarks that is not at its default, and the `optional_columns` of its
# request. Those can be added to a finished row.
ROW = (*_OF_THE_FIELD, *COLUMNS, "noise_vectors", NO_SOURCE_FLAG)

# `auto` is exact while V² nt, which memory follows, is at most that of 6³ × 4, and for static quarks up to 32⁴.
_MOST_EXACT = 216**2 * 4
_MOST_STATIC_SITES = 32**4


def chosen_method(shape: Sequence[int], request: Request) -> str:
    """`exact` or `stochastic`. The ranks and the machine have no say in it."""
    if request.method != "auto":
        return request.method
    sites, nt = math.prod(shape[:3]), shape[3]
    small = sites**2 * nt <= _MOST_EXACT if request.kappa_spatial else sites * nt <= _MOST_STATIC_SITES
    return "exact" if small or request.determinant_only else "stochastic"


def check_fits(shape: Sequence[int], request: Request, copies: int = 1, option: str = "--method") -> None:
    """Refuse exact measurements, `copies` at once, that this machine has too little memory for. One rank."""
    if chosen_method(shape, request) == "exact":
        from .exact import check_memory  # SciPy's linear algebra is slow to import

        check_memory(shape, request, copies, option)


def checked_mus(mu: ArrayLike) -> list[float]:
    values = np.asarray(mu, object).ravel()
    if not len(values):
        raise InputError("mu is an empty list")
    return [DEFINITIONS["mu"].checked("mu", value) for value in values]


def fingerprint(field: GaugeField) -> int:
    """64 bits that tell fields apart, the same on any rank grid."""
    return checksums.OWN.over_ranks(field.lattice.comm, field.local(), field.lattice.site_numbers)


class QuarkLinks(NamedTuple):
    """What D is built from, on all sites: the smeared links, and for clover quarks their field strength as 54 reals."""

    links: NDArray[np.complex128]
    field_strength: NDArray[np.float64] | None


def links_on_rank(field: GaugeField, request: Request, rank: int) -> QuarkLinks | None:
    """All that the exact method needs, on one rank; None on the others."""
    field, gather = smeared(field, request), field.lattice.gather_to
    links = gather(rank, field.local() if request.kappa_spatial else field.local()[..., 3:, :, :])
    strength = gather(rank, field.packed.layout.unpack(field.packed.field_strength())) if request.csw else None
    return None if links is None else QuarkLinks(links, strength)


def exact_values(whole: QuarkLinks, request: Request, mus: Sequence[float]) -> Iterator[Values]:
    """One rank. The work begins when the first values are asked for."""
    from .exact import ExactField

    yield from ExactField(whole.links, request, whole.field_strength).values(mus)


def _shared_exact_values(field: GaugeField, request: Request, mus: Sequence[float]) -> Iterator[Values]:
    """The ranks take the values of μ in turn, unless one spectrum serves them all."""
    comm = field.lattice.comm
    own: Iterator[Values] = iter(())
    ranks = (
        [0] if request.determinant_only or min(len(mus), comm.size) == 1 else measuring_ranks(field.lattice, request)
    )
    for turn, rank in enumerate(ranks[: len(mus)]):
        if (links := links_on_rank(field, request, rank)) is not None:
            own = exact_values(links, request, mus[turn :: len(ranks)])
    for first in range(0, len(mus), len(ranks)):
        results: list[Values] = from_all(comm, on_all(comm, lambda: next(own, {})))
        yield from (results[rank] for rank in ranks[: len(mus) - first])


def _exact_log_ratio(field: GaugeField, request: Request, row: Row) -> float:
    whole, mu = links_on_rank(field, request, 0), row["mu"]

    def log_ratio() -> float:
        from .exact import log_source_determinant

        assert whole
        here = 2 * row["log_abs_det"] - row["log_source_weight"]
        if math.isnan(here):
            here = log_source_determinant(whole.links, request.quarks(mu), whole.field_strength)
        return float(here - log_source_determinant(whole.links, request.reference(mu), whole.field_strength))

    return on_root(field.lattice.comm, log_ratio)


def singular_value_columns(field: GaugeField, request: Request, mu: float) -> Values:
    if not request.singular_values:
        return {}
    solver = Eigensolver(WilsonOperator.of(field, request.quarks(mu)), request.max_iterations)
    values = solver.lowest(request.singular_values).tolist()
    return {singular_value_name(number): value for number, value in enumerate(values, 1)}


def lacks_singular_values(request: Request, row: Row) -> bool:
    names = map(singular_value_name, range(1, request.singular_values + 1))
    return not all(math.isfinite(row.get(name, math.nan)) for name in names)


def lacks_weight(request: Request, row: Row) -> bool:
    """An estimate does not count in a row of the exact method."""
    source, ratio, error = (row.get(name, math.nan) for name in WEIGHT_RATIO)
    is_there = close(source, request.weight_from) and math.isfinite(ratio + error)
    return bool(request.weight_from) and not (is_there and (row["method"] != "exact" or error == 0))


def with_optional_columns(field: GaugeField, request: Request, row: Row, noise: Noise) -> Row:
    """`row`, of this field, and after it the optional columns. Only those that it lacks are computed."""
    found = dict(row)
    if lacks_weight(request, row):
        if row["method"] == "exact":
            ratio = _exact_log_ratio(field, request, row), 0.0
        else:
            ratio = stochastic_log_ratio(field, request, row["mu"], noise)
        found |= zip(WEIGHT_RATIO, (request.weight_from, *ratio), strict=True)
    if lacks_singular_values(request, row):
        found |= singular_value_columns(field, request, row["mu"])
    optional = {name: found.pop(name) for name in request.optional_columns}
    return found | optional


def _failure_text(request: Request, method: str, mu: float) -> str:
    if method == "exact":
        lost, cause = "the determinant and the _no_source columns", "is singular, or nearly so"
    else:
        lost = "the _no_source columns"
        cause = (
            f"could not be inverted within {request.max_iterations} iterations. Raise --max-iterations, or save this "
            "time with --no-source-columns skip"
        )
    return (
        f"at mu = {mu} {lost} are NaN, with {NO_SOURCE_FLAG} = failed, because the Dirac operator without the pion "
        f"source {cause}. The values with the source are not affected"
    )


def coupling_columns(quarks: Quarks) -> Row:
    """The columns that say which operator D a row is of."""
    return {"kappa": quarks.kappa, "kappa_spatial": quarks.kappa_spatial, **later_values(vars(quarks)), "mu": quarks.mu}


class RowMaker:
    """Completes the values of one field to rows, also after the field has changed. Warnings call it by `name`."""

    def __init__(self, field: GaugeField, request: Request, name: str) -> None:
        self.method = chosen_method(field.lattice.shape, request)
        self._request, self._name, self._warns = request, name, field.lattice.comm.rank == 0
        plaquette, loop = field.plaquette(), field.polyakov_loop()
        self._gauge = {"plaquette": plaquette, "polyakov_re": loop.real, "polyakov_im": loop.imag}

    def row(self, mu: float, values: Values) -> Row:
        request, method = self._request, self.method
        vectors = 0 if method == "exact" else request.noise_vectors
        flag = no_source_flag(request, method, values)
        if flag == "failed" and self._warns:
            warnings.warn(f"{self._name}: {_failure_text(request, method, mu)}", RankWarning, stacklevel=1)
        return {
            "method": method,
            **coupling_columns(request.quarks(mu)),
            "pion_source": request.pion_source,
            **self._gauge,
            **values,
            "noise_vectors": vectors,
            NO_SOURCE_FLAG: flag,
        }


def measure_rows(
    field: GaugeField, request: Request, mus: Sequence[float], noise: Noise, name: str = "this field"
) -> Iterator[Row]:
    """The row of each of the rising `mus`, as soon as it is known. All of them use the same noise."""
    maker = RowMaker(field, request, name)
    if maker.method == "exact":
        results = _shared_exact_values(field, request, mus)
    else:
        results = (StochasticField(field, request, mu).values(noise) for mu in mus)
    for mu, values in zip(mus, results, strict=True):
        yield with_optional_columns(field, request, maker.row(mu, values), noise)


def measure(
    field: GaugeField,
    kappa: float,
    mu: ArrayLike = 0.0,
    *,
    kappa_spatial: float | None = None,
    pion_source: float = 0.0,
    pion_source_on: str = "all",
    csw: float = 0.0,
    stout_steps: int = 0,
    stout_rho: float = 0.1,
    boundary: Sequence[int] = (1, 1, 1, -1),
    method: str = "auto",
    noise_vectors: int = NOISE_VECTORS,
    seed: int = 0,
    determinant_only: bool = False,
    no_source_columns: str = "measure",
    max_iterations: int = MAX_ITERATIONS,
    singular_values: int = 0,
    weight_from: float = 0.0,
) -> Table:
    """The determinant, densities and condensates on one field, as a table with a row for each `mu`. Collective.

    `method` is `exact`, `stochastic`, or `auto`: exact on small lattices. The noise depends on `seed` and on the links.
    `determinant_only` gives just the determinant and the densities, for which a long list of μ costs little more than
    a short one. What a method cannot give is NaN.

    `csw`, `stout_steps` and `stout_rho` are as for `WilsonOperator`. The plaquette and Polyakov loop are not smeared.

    `pion_source_on="even"` puts twice the pion source on the even sites, and none on the odd ones.
    With a pion source, `no_source_columns="skip"` leaves out the columns `NAME_no_source`. If they cannot be computed,
    there is a warning. In both cases they are NaN, and the column `no_source_flag` says why.

    `singular_values=N` adds the N lowest singular values of D, as `singular_value_1` and so on. `weight_from=λ` adds
    `log_weight_ratio`, which is ln W(`pion_source`)/W(λ) for the weight W of the quarks.
    """
    request = Request(
        kappa=kappa,
        kappa_spatial=kappa if kappa_spatial is None else kappa_spatial,
        pion_source=pion_source,
        pion_source_on=pion_source_on,
        csw=csw,
        stout_steps=stout_steps,
        stout_rho=stout_rho,
        boundary=boundary,
        method=method,
        noise_vectors=noise_vectors,
        determinant_only=determinant_only,
        no_source_columns=no_source_columns,
        max_iterations=max_iterations,
        singular_values=singular_values,
        weight_from=weight_from,
    )
    request.check_lattice(field.lattice.shape)
    mus, noise = checked_mus(mu), Noise(whole_number("seed", seed, 0, 2**64 - 1), stream=fingerprint(field))
    on_root(field.lattice.comm, lambda: check_fits(field.lattice.shape, request, option="method ="))
    rows = {row["mu"]: row for row in measure_rows(field, request, sorted(set(mus)), noise)}
    return table_from_rows([rows[value] for value in mus])
