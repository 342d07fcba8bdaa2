"""What a measurement is asked for, and the columns that it returns. They are the same for every method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

from ...lattice.fields.physics import DEFINITIONS, Quarks
from ...lattice.io.run_rows import WEIGHT_RATIO, singular_value_name
from ...lattice.runtime.checks import one_of, whole_number
from ...lattice.runtime.errors import InputError
from ..linear.cg import MAX_ITERATIONS
from ..linear.singular_values import check_count

METHODS = ("auto", "exact", "stochastic")
NO_SOURCE_CHOICES = ("measure", "skip")
NOISE_VECTORS = 16
# The error of the local variance needs two vectors after one is left out.
NOISE_VECTOR_RANGE = (3, 100_000)
MOST_SINGULAR_VALUES = 5000
_LEAST_SOURCE = 1e-8  # below it, λ² is lost in the rounding of D†D

# Traces of the propagator of the theory with the pion source. With the suffix, they are those of D⁻¹.
TRACES = ("isospin_density", "quark_density_im", "isospin_density_local_variance", "condensate", "isospin_condensate")
NO_SOURCE = "_no_source"
_ESTIMATED = (*TRACES, "pion_condensate", *(name + NO_SOURCE for name in TRACES))
ERRORS = (*(name + "_err" for name in _ESTIMATED), "isospin_density_noise", f"isospin_density{NO_SOURCE}_noise")
COLUMNS = ("log_abs_det", "det_phase", *_ESTIMATED[:6], "log_source_weight", *_ESTIMATED[6:], *ERRORS)
# Says `ok`, or why the columns of D⁻¹ are NaN: `skipped` or `failed`.
NO_SOURCE_FLAG = "no_source_flag"
# What a request had in the first journals of `measure`.
_ALWAYS_IN_KEY = (
    *("kappa", "kappa_spatial", "pion_source", "boundary"),
    *("method", "noise_vectors", "determinant_only", "max_iterations"),
)

Values = dict[str, float]


@dataclass(frozen=True, kw_only=True)
class Request(Quarks):
    """Everything that defines a measurement, but for the field, μ and the noise: the quarks at μ = 0, and a method."""

    method: str = "auto"
    noise_vectors: int = NOISE_VECTORS
    determinant_only: bool = False
    max_iterations: int = MAX_ITERATIONS
    no_source_columns: str = "measure"
    singular_values: int = 0
    weight_from: float = 0.0  # the source that the weight ratio starts from; 0 asks for no ratio

    def __post_init__(self) -> None:
        sites = self.pion_source_on
        super().__post_init__()
        if weight_from := DEFINITIONS["pion_source"].checked("weight_from", self.weight_from):
            # The sites of the source then matter also at pion_source = 0.
            object.__setattr__(self, "pion_source_on", DEFINITIONS["pion_source_on"].checked("pion_source_on", sites))
        if weight_from and weight_from < _LEAST_SOURCE:
            raise InputError(f"weight_from is {weight_from}, but must be at least {_LEAST_SOURCE}")
        checked = {
            "weight_from": weight_from,
            "singular_values": whole_number("singular_values", self.singular_values, 0, MOST_SINGULAR_VALUES),
            "method": one_of("method", self.method, METHODS),
            "noise_vectors": whole_number("noise_vectors", self.noise_vectors, *NOISE_VECTOR_RANGE),
            "max_iterations": whole_number("max_iterations", self.max_iterations, 1, 10**9),
            "no_source_columns": one_of("no_source_columns", self.no_source_columns, NO_SOURCE_CHOICES),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.determinant_only and self.method == "stochastic":
            raise InputError("the stochastic method cannot give the determinant; use the exact one")

    def quarks(self, mu: float = 0.0) -> Quarks:
        values = {field.name: getattr(self, field.name) for field in fields(Quarks)}
        values["mu"] = mu
        return Quarks(**values)

    def reference(self, mu: float = 0.0) -> Quarks:
        """The quarks with the source `weight_from`."""
        return replace(self.quarks(mu), pion_source=self.weight_from, pion_source_on=self.pion_source_on)

    def check_lattice(self, shape: Sequence[int]) -> None:
        super().check_lattice(shape)
        self.reference().check_lattice(shape)
        check_count(self.singular_values, shape)

    @property
    def optional_columns(self) -> list[str]:
        """Those that it asks for beside COLUMNS."""
        values = map(singular_value_name, range(1, self.singular_values + 1))
        return [*(WEIGHT_RATIO if self.weight_from else ()), *values]

    @property
    def skips_no_source(self) -> bool:
        """Without a pion source these columns are copies of the main ones, so there is nothing to skip."""
        return self.no_source_columns == "skip" and self.pion_source > 0

    def key(self) -> str:
        """The text by which journals know this request. Newer settings enter only if they are not the default."""
        shown = [f.name for f in fields(self) if f.name in _ALWAYS_IN_KEY or getattr(self, f.name) != f.default]
        return f"Request({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


def no_source_flag(request: Request, method: str, values: Values) -> str:
    """The NO_SOURCE_FLAG of a row. The exact method gives the determinant also if the traces are skipped."""
    if method == "exact" and math.isnan(values["log_abs_det"]):
        return "failed"
    if request.skips_no_source:
        return "skipped"
    return "failed" if math.isnan(values["isospin_density" + NO_SOURCE]) else "ok"


def complete(request: Request, plain: Values, rest: Values) -> Values:
    """All COLUMNS, from the TRACES of D⁻¹ with their `_err` and `_noise`, and the `rest`. What is missing is NaN."""
    values = dict(rest)
    for column, value in () if request.skips_no_source else plain.items():
        name = column.removesuffix("_err").removesuffix("_noise")
        values[name + NO_SOURCE + column.removeprefix(name)] = value
    if not request.pion_source:
        values |= plain | {"pion_condensate": 0.0, "pion_condensate_err": 0.0, "log_source_weight": 0.0}
    return {name: float(values.get(name, math.nan)) + 0.0 for name in COLUMNS}
