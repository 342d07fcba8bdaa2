"""Scans for the paper's figures, filled from the heavy-dense theory with half filling moved to a chosen μ."""

import math
from dataclasses import replace

import numpy as np

from denseqcd.analytics.paper.cold import COLD, cold_mu
from denseqcd.analytics.paper.hopping import MATCHED_BETA
from denseqcd.analytics.paper.presets import LIGHTER, PRESETS, Preset, Series
from denseqcd.analytics.paper.sources import Scan, Sources, heavy_dense, labelled, mean_field

COARSE = replace(PRESETS["quick"], fineness=0.05)


def with_errors(table, names, error):
    return labelled(
        table, **{f"{name}_err": error for name in names}, **{f"{name}_flag": "ok" for name in names}, trajectories=800
    )


def fields_near_peak(series, peak, height, count=400, seed=0):
    """Measurements with 2φ = σ x + (μ − peak) Ω s y, for unit Gaussians x and y: the sign peaks at e^(−σ²/2)."""
    x, y, z = np.random.default_rng([seed, series.nt]).normal(size=(3, count))
    slope = 0.04 * y
    phase = math.sqrt(-2 * math.log(height)) * x + (series.half_filling - peak) * series.sites * slope
    columns = {"det_phase": phase / 2 + np.pi * (x > 1), "quark_density_im": slope, "isospin_density": 6 + 0.01 * z}
    return {"trajectory": np.arange(count), **columns}


def scan(series, centre=None, error=1e-6, height=None, peak=None):
    centre = centre or series.half_filling - 0.01
    mu = np.array(series.points)
    table = heavy_dense(mu, kappa=math.exp(-centre) / 2, nt=series.nt, volume=series.sites // series.nt)
    table["polyakov_isospin"] = mean_field(mu, "full", beta=MATCHED_BETA)["mean_field"]
    table["isospin_density_variance"] = series.nt * table["isospin_density_local_variance"]
    table["density_difference"] = table["quark_density"] - table["isospin_density"]
    table["hole_density"] = 12 - table["isospin_density"]
    table = with_errors(table, [name for name in table if name not in ("mu", "nt", "kappa", "beta")], error)
    fields = fields_near_peak(series, peak or centre, height or (0.9 if series.role == LIGHTER else 0.99))
    return Scan(series, labelled(table, source="hmc", kappa=series.kappa, beta=series.beta), [fields])


def effective(error=1e-4, factor=1.0):
    table = mean_field(cold_mu(12), "full", **COLD)
    table["polyakov_conj"] = factor * table["polyakov_conj"]
    return labelled(with_errors(table, ["polyakov", "polyakov_conj"], error), source="effective")


def sources(**settings):
    return Sources(COARSE, [scan(series, **settings) for series in COARSE.series], effective())


def _tiny(series, lattice):
    sizes = {"mu": (1.0, 1.5), "longer": 1, "thermalize": 3, "measure_every": 1, "measurements": 5}
    return Series(**vars(series) | sizes | {"lattice": lattice})


# Real chains that take a fraction of a second each.
TINY = Preset(
    series=(_tiny(COARSE.series[0], "2x2x2x2"), _tiny(COARSE.series[1], "2x2x2x4")),
    fineness=0.05,
    effective_size=2,
    effective_points=2,
    effective_sweeps=200,
)
