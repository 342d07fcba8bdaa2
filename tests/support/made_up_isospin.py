"""Made-up isospin matter, from chiral perturbation theory at leading order with a pion source, in an infinite volume.

The vacuum angle α maximises p = F²(2μ² sin²α + m² cos α) + Bλ sin α + χλ²/2. Then π = B sin α + χλ, and
n = 4F²μ sin²α, to which a term in λ² is added. At λ = 0, sin²α = 1 − (m/2μ)⁴.
"""

from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from denseqcd.analytics.statistics.gamma_method import Estimate
from denseqcd.lattice.io.tables import read_table, write_table
from support.synthetic_runs import write_run

MASS, F2, B, CHI = 1.0, 0.5, 3.0, 10.0


def sine(mu, source):
    def slope(s):
        return F2 * (4 * mu**2 * s - MASS**2 * s / np.sqrt(1 - s * s)) + B * source

    return brentq(slope, 0, 1 - 1e-14) if source else np.sqrt(1 - (MASS / max(2 * abs(mu), MASS)) ** 4)


def condensate(mu, source=0.0):
    return B * sine(mu, source) + CHI * source


def density(mu, source=0.0):
    return 4 * F2 * mu * sine(mu, source) ** 2 + 10 * mu * source**2


def pressure(mu):
    x = MASS / np.maximum(2 * np.abs(mu), MASS)
    return 2 * F2 * (mu * (1 - x**2)) ** 2


def noisy(rng, value, error):
    return Estimate(value + error * rng.normal(), error, 1.0)


def spectrum(rng, fields, count, order_parameter, sites, source, growth=0.0):
    """[field, number] for the density (Σ/π)(1 + growth·σ), as rigid as a random matrix's, less the quarks' hole."""
    sigma = np.linspace(0, 4 * count * np.pi / (sites * order_parameter), 4000)
    counted = sites * order_parameter / np.pi * (sigma + growth * sigma**2 / 2) - np.arctan2(sigma, source) / np.pi
    levels = np.arange(count) + 0.5 + 0.4 * rng.normal(size=(fields, count))
    return np.sort(np.interp(levels, np.maximum.accumulate(counted), sigma), axis=1)


def source_run(folder, mu, source, *, count=300, singular_values=0, **options):
    """Stochastic measurements on 8³×16, unless a `lattice` is given."""
    folder = Path(folder)
    options = {"lattice": "8x8x8x16", "tau": 0.5, "seed": round(1e6 * source)} | options
    write_run(folder, mu=mu, pion_source=source, count=count, **options)
    rng = np.random.default_rng([options["seed"], round(1e6 * (mu + 10)), 1])
    old = read_table(folder / "measurements.csv")
    kept = ("trajectory", "kappa", "mu", "pion_source", "plaquette", "polyakov_re", "polyakov_im")
    table = {name: old[name] for name in kept} | {"method": np.full(count, "stochastic")}
    table |= {name: np.full(count, options[name]) for name in ("pion_source_on",) if name in options}
    table["isospin_density"] = density(mu, source) + 0.05 * rng.normal(size=count)
    table["pion_condensate"] = condensate(mu, source) * (1 + 0.05 * rng.normal(size=count)) * bool(source)
    if singular_values:
        sites = np.prod([int(extent) for extent in options["lattice"].split("x")])
        values = spectrum(rng, count, singular_values, condensate(mu) or 1, sites, source) + 0.1 * (not condensate(mu))
        table |= {f"singular_value_{n + 1}": values[:, n] for n in range(singular_values)}
    write_table(folder / "measurements.csv", table)


def source_scan(folder, mus, sources=(0.003, 0.006, 0.012), **options):
    for mu in mus:
        for source in sources:
            source_run(Path(folder) / f"{mu}_{source}", mu, source, **options)


def assert_covers(name, pulls):
    one, two = (np.mean(np.abs(pulls) < sigmas) for sigmas in (1, 2))
    print(f"{name}: {one:.0%} of {len(pulls)} within one error, and {two:.0%} within two")
    assert one > 0.6 and two > 0.9
