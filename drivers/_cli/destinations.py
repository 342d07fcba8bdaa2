"""The sorts of files that the programs write, and the check of the outputs of a scan.

A layout names the first column of a table, and then columns that tell it from those of other programs. Tables of
every release must keep fitting one.
"""

from pathlib import Path

from ...analytics.ensembles.analysis_plots import plot_outputs
from ...lattice.io.guard import check_outputs
from ...lattice.io.pictures import is_step, picture_sort
from ...lattice.io.tables import table_sort

HEAVY_DENSE = table_sort(
    "a table of heavy_dense",
    *(f"{quark} nf volume isospin_density_local_variance free_energy" for quark in ("kappa", "mass")),
    *(f"{quark} nf volume half_filling_mu half_filling_sign" for quark in ("kappa", "mass")),
)
MEAN_FIELD = table_sort("a table of mean_field", "kappa mu order scheme nf status")
EFFECTIVE = table_sort("a table of effective", "kappa mu order size sweeps polyakov_abs")
GAUGE_INFO = table_sort("a table of gauge info", "file status su3_deviation checksum")
BENCHMARK = table_sort(
    "a table of benchmark",
    "lattice ranks grid isa",
    "ranks isa peak_gflops_per_rank",
    "ranks count products seconds",
    "lattice seconds peak_gigabytes",
    "ranks points cpu_seconds_per_point",
    "order microseconds_per_site",
)
# By the attribute of `Analysis`.
ANALYSIS = {
    "table": table_sort("an analysis of ensembles", "lattice mu replicas acceptance plaquette_err"),
    "reweighted": table_sort("a table of reweighted results", "lattice mu ensemble_mu effective_samples"),
    "landmarks": table_sort("a table of analyze --landmarks", "lattice points half_filling_mu_err hole_charge"),
    "extrapolated": table_sort("a table of analyze --extrapolated", "lattice mu pion_sources plaquette_err"),
    "equation_of_state": table_sort("an equation of state", "lattice mu pressure_err sound_speed_squared"),
}
SCALE = table_sort("a table of flow --scale", "lattice fields flow_step t0_err w0_err")
FIGURE = table_sort("the table of a figure of reproduce", "source order nf kappa beta nt volume mu")
FIGURE_PICTURE = picture_sort(
    lambda x, y: any(is_step(x, width) for width in (6.2, 9.0, 10.0)) and (is_step(y, 3.9) or is_step(y, 6.0, 3.0))
)
CLAIMS = table_sort("a table of claims", "figure claim quantity verdict")

SCAN_TABLES = {name: "analysis.csv" if name == "table" else f"{name}.csv" for name in ANALYSIS}
SCAN_PLOTS = "plots"


def check_scan_outputs(out: Path) -> None:
    """Refuse a folder where the tables and plots of a scan cannot go. One rank."""
    tables = [(out / file, ANALYSIS[name]) for name, file in SCAN_TABLES.items()]
    check_outputs([*tables, *plot_outputs(out / SCAN_PLOTS)])
