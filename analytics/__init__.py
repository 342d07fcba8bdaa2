"""Static quarks, the effective theory and statistics. The public names are those in `__all__`.

From the bottom up: grids, statistics, static, expansions, effective, mean_field, plots, hadrons, isospin, ensembles,
scale, run_analysis, paper. Each imports only those before it, and none imports `solvers`.
"""

from .effective.effective_theory import EffectiveTheory
from .effective.loop_simulation import effective_grid
from .ensembles.analysis import Analysis
from .expansions.spatial_expansion import SpatialExpansion
from .hadrons.masses import hadron_masses
from .mean_field.deconfinement import deconfinement_line
from .mean_field.solutions import mean_field_grid, mean_field_solutions, solve_mean_field
from .plots.theory_plots import draw_curves, draw_map, with_units
from .run_analysis import analyze
from .scale.flow_analysis import FlowAnalysis, analyze_flow
from .static.bessel_series import bessel_log_partition
from .static.flavours import Flavour, StaggeredFlavour
from .static.haar import a_f
from .static.heavy_dense import heavy_dense_grid, heavy_dense_point
from .static.landmarks import heavy_dense_landmarks
from .static.site_partition import site_polynomial
from .static.static_field import static_log_determinant, static_propagator
from .statistics.pion_average import average_correlators

__all__ = [
    "Analysis",
    "EffectiveTheory",
    "Flavour",
    "FlowAnalysis",
    "SpatialExpansion",
    "StaggeredFlavour",
    "a_f",
    "analyze",
    "analyze_flow",
    "average_correlators",
    "bessel_log_partition",
    "deconfinement_line",
    "draw_curves",
    "draw_map",
    "effective_grid",
    "hadron_masses",
    "heavy_dense_grid",
    "heavy_dense_landmarks",
    "heavy_dense_point",
    "mean_field_grid",
    "mean_field_solutions",
    "site_polynomial",
    "solve_mean_field",
    "static_log_determinant",
    "static_propagator",
    "with_units",
]
