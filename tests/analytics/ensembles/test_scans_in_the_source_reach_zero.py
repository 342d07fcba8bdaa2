"""From run folders to the tables at λ = 0."""

from pathlib import Path

import numpy as np
import pytest

from denseqcd.analytics import analyze
from denseqcd.analytics.ensembles.isospin_plots import isospin_figures
from denseqcd.analytics.ensembles.means import improved_results
from denseqcd.lattice.io.tables import read_table, write_table
from support import made_up_isospin as made_up
from support.cold_runs import cold_run
from support.made_up_isospin import source_run, source_scan
from support.synthetic_runs import SOURCE_SLOPE, assert_agrees, row_of, write_run


def rewrite(path, **columns):
    write_table(path, read_table(path) | columns)


def test_each_kind_of_source_has_a_row_and_shares_the_direct_run():
    source_scan("runs/all", [0.7])
    source_scan("runs/even", [0.7], pion_source_on="even")
    source_run("runs/lone", 0.8, 0.01)
    without = analyze("runs")
    source_run("runs/direct", 0.7, 0.0)
    analysis = analyze("runs")
    table = analysis.extrapolated
    assert set(analysis.table) <= set(table) and "pion_condensate_spectral" not in table
    assert table["pion_source_on"].tolist() == ["all", "even"] and table["pion_source"].tolist() == [0, 0]
    assert (table["pion_sources"].tolist(), without.extrapolated["pion_sources"].tolist()) == ([4, 4], [3, 3])
    assert (table["isospin_density_err"] < without.extrapolated["isospin_density_err"]).all()
    for row in (row_of(one, index) for one in (table, without.extrapolated) for index in range(2)):
        assert_agrees(row, "isospin_density", made_up.density(0.7))
        assert_agrees(row, "pion_condensate", made_up.condensate(0.7))
        assert (row["isospin_density_flag"], row["sign_flag"]) == ("ok", "missing")
    assert sum("no reweighting" in note for note in analysis.notes) == 1
    matter = analysis.equation_of_state
    assert matter["density_from"].tolist() == ["extrapolated", "with source"]
    assert ["source" in flag for flag in matter["pressure_flag"]] == [False, True]
    assert any("flag 'source'" in note for note in analysis.equation_of_state_notes)


def test_a_scan_gives_the_equation_of_state_in_physical_units():
    source_scan("runs", [0.45, 0.55, -0.62, 0.7, 0.8], count=120, singular_values=24)
    source_run("runs/zero", 0.0, 0.0)
    cold_run("cold", mass=made_up.MASS)
    analysis = analyze("runs", scale="cold")
    table = analysis.equation_of_state
    assert table["mu"].tolist() == [-0.62, 0, 0.45, 0.55, 0.7, 0.8] and table["pressure"][1] == 0
    for row in (row_of(table, index) for index in (0, 3, 4, 5)):
        mu, fourth = row["mu"], (0.5 / row["mu"]) ** 4
        assert_agrees(row, "pion_condensate", made_up.condensate(mu))
        assert_agrees(row, "pressure", made_up.pressure(mu))
        assert_agrees(row, "energy_density", mu * made_up.density(mu) - made_up.pressure(mu))
        assert_agrees(row, "sound_speed_squared", (1 - fourth) / (1 + 3 * fourth))
        assert_agrees(row, "onset_mu_over_pion_mass", 0.5)
        assert row["pressure_mev4"] == pytest.approx(row["pressure"] * (197.327 / row["spacing"]) ** 4, rel=1e-5)
    assert table["pressure_err"][-1] < 0.05 * table["pressure"][-1] and table["onset_mu_err"][0] < 0.05
    assert_agrees(row_of(analysis.extrapolated, 3), "pion_condensate_spectral", made_up.condensate(0.7))
    assert "isospin_density_mev3" in analysis.extrapolated

    figures = dict(isospin_figures(analysis.ensembles[-1:], analysis.limits[-1:], table, analysis.units))
    kinds = ["singular_values", "extrapolation", "condensation", "equation_of_state"]
    assert [name.partition("_8x")[0] for name in figures] == kinds
    density = figures["condensation_8x8x8x16_beta5_kappa0.15"].axes[1]
    x, y = next(line for line in density.lines if line.get_color() == "C3").get_data()
    assert np.interp(0.7, x, y) == pytest.approx(made_up.density(0.7), rel=0.1)


def gaussian_run(folder, source, slope, noise, **options):
    """ln W = slope·x at leading order, so the reweighted plaquette is 0.4 + 0.01·slope."""
    x = write_run(Path(folder), pion_source=source, tau=0.5, seed=round(1e3 * source), **options)
    factor, noise = source * 256 / 2, noise(x)
    measured = 5 - (slope * x + noise * np.random.default_rng(1).normal(size=len(x))) / factor
    rewrite(f"{folder}/measurements.csv", pion_condensate=measured, pion_condensate_err=noise / factor)


def test_noise_in_the_leading_order_weight_does_not_bias_it():
    """Uncorrected, a noise that goes with x would raise the plaquette by 0.0015."""
    gaussian_run("run", 0.05, 0.3, lambda x: 0.9 * (x > 0), count=8000)
    results = improved_results(analyze("run").ensembles[0], {})
    assert results["plaquette"].value == pytest.approx(0.403, abs=5e-4) and not results["plaquette"].flags
    assert results["isospin_density"].value == pytest.approx(2.03, abs=5e-3)  # without the source; with it, 1 less


def test_the_better_estimator_is_taken():
    for source in (0.01, 0.02, 0.04):
        gaussian_run(f"runs/{source}", source, 0.2, np.zeros_like, count=500)
        wild = (
            read_table(f"runs/{source}/measurements.csv")["isospin_density"] + 1 + 300 * source**1.5 * (source - 0.02)
        )
        rewrite(f"runs/{source}/measurements.csv", isospin_density=wild + 0.3 * (source == 0.02))
    analysis = analyze("runs")
    fits = analysis.limits[0].fits["isospin_density"]
    assert (
        analysis.extrapolated["isospin_density"][0] == fits["improved"].estimate.value != fits["plain"].estimate.value
    )
    assert_agrees(row_of(analysis.extrapolated), "isospin_density", 2.02)


def test_exact_rows_reweight_to_another_source():
    x = write_run(Path("run"), pion_source=0.05, tau=0.5)
    rows = read_table("run/measurements.csv")
    other = {"pion_source": np.full(len(x), 0.04), "log_source_weight": 0.2 * x - 500, "pion_condensate": 3 + x}
    write_table("run/measurements_mu.csv", rows | other)
    table = analyze("run").reweighted
    assert table["pion_source"].tolist() == [0, 0.04] and table["sign_flag"][1] == "missing"
    assert_agrees(row_of(table, 1), "pion_condensate", 3 + SOURCE_SLOPE - 0.2)
