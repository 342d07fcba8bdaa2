"""Static quarks, the effective theory and statistics."""

from .analysis import Analysis, analyze
from .bessel_series import bessel_log_partition
from .deconfinement import deconfinement_line
from .effective_theory import EffectiveTheory
from .flavours import Flavour, StaggeredFlavour
from .haar import a_f
from .heavy_dense import heavy_dense_grid, heavy_dense_point
from .landmarks import heavy_dense_landmarks
from .loop_simulation import effective_grid
from .mean_field import mean_field_grid, mean_field_solutions, solve_mean_field
from .site_partition import site_polynomial
from .spatial_expansion import SpatialExpansion
from .static_field import static_log_determinant, static_propagator
from .theory_plots import draw_curves, draw_map, with_units

__all__ = [
    "Analysis",
    "EffectiveTheory",
    "Flavour",
    "SpatialExpansion",
    "StaggeredFlavour",
    "a_f",
    "analyze",
    "bessel_log_partition",
    "deconfinement_line",
    "draw_curves",
    "draw_map",
    "effective_grid",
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
