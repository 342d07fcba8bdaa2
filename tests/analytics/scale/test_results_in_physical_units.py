"""With t₀/a² = 2.25, the spacing is 0.1539/1.5 = 0.1026 fm, and 1/a = 1923.3 MeV."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from denseqcd.analytics import analyze, analyze_flow
from denseqcd.analytics.ensembles.analysis_plots import _observable_figures
from denseqcd.analytics.ensembles.point import Point
from denseqcd.analytics.ensembles.units import Units, couplings, unit_columns
from denseqcd.analytics.statistics.gamma_method import Estimate
from denseqcd.lattice import InputError, read_table, write_table
from support.cold_runs import cold_run
from support.synthetic_runs import assert_agrees, row_of, write_run


def dense_run(folder="dense", **options):
    write_run(Path(folder), **{"count": 100, "tau": 0.5} | options)


def filling_scan(folder="scan", **options):
    """Half filling is at μ = 1.2."""
    for mu in (1.0, 1.1, 1.3, 1.4):
        dense_run(f"{folder}/{mu}", mu=mu, density=12 / (1 + np.exp(-4 * (mu - 1.2))), **options)


def noted(analysis, words):
    return sum(words in note for note in analysis.notes)


def test_a_given_spacing_converts_all_three_tables_and_changes_no_other_column():
    filling_scan(other_mu=[1.39])
    plain, analysis = analyze("scan"), analyze("scan", spacing=0.1, spacing_err=0.002)
    for name in ("table", "reweighted", "landmarks"):
        old, new = getattr(plain, name), getattr(analysis, name)
        np.testing.assert_equal({column: new[column] for column in list(new)[: len(old)]}, old)
        assert not [column for column in old if "mev" in column] + [column for column in new if "pion_mass" in column]
    row, marks, further = row_of(analysis.table), row_of(analysis.landmarks), row_of(analysis.reweighted)
    expected = {"spacing": 0.1, "temperature_mev": 493.3175, "mu_mev": 1973.270}
    for name, value in expected.items():
        assert (row[name], row[f"{name}_err"], row[f"{name}_flag"]) == pytest.approx((value, 0.02 * value, "ok"))
    for name in ("isospin_density", "quark_density", "density_difference"):
        assert row[f"{name}_mev3"] == pytest.approx(7.683506e9 * row[name])
        assert row[f"{name}_mev3_err"] == pytest.approx(7.683506e9 * np.hypot(row[f"{name}_err"], 0.06 * row[name]))
    assert (further["ensemble_mu_mev"], further["mu_mev"]) == pytest.approx((1973.270, 2742.845))
    assert further["isospin_density_mev3_flag"] == further["isospin_density_flag"] != "ok"
    assert marks["half_filling_mu_mev"] == pytest.approx(2368, abs=10)
    assert (np.isnan(marks["sign_minimum_mu_mev"]), marks["sign_minimum_mu_mev_flag"]) == (True, "missing")
    assert analysis.notes == plain.notes


def test_a_cold_run_gives_the_spacing_and_the_pion_mass():
    x = cold_run("cold")
    dense_run(mu=0.25, pion_source=0.1, pion_source_on="even")
    analysis = analyze("dense", scale="cold")
    row, factor = row_of(analysis.table), np.sqrt(1 + 0.05 * x.mean())
    assert (row["spacing"], row["mu_mev"]) == pytest.approx((0.1026 * factor, 480.816 / factor), rel=1e-5)
    t0 = row_of(analyze_flow("cold").table)
    assert row["spacing_err"] / row["spacing"] == pytest.approx(np.hypot(12 / 1539, t0["t0_err"] / t0["t0"] / 2))
    assert_agrees(row, "mu_over_pion_mass", 0.5)
    assert_agrees(row, "pion_mass_mev", 961.6)
    assert 0 < row["mu_over_pion_mass_err"] / 0.5 == pytest.approx(row["pion_mass_err"] / 0.5, rel=0.02)
    assert {row[f"{name}_flag"] for name in ("spacing", "pion_mass_mev", "mu_over_pion_mass")} == {"ok"}
    assert not noted(analysis, "cold")
    other = row_of(analyze("cold", scale=["cold", "cold"], sqrt_t0=0.15).table)
    assert (other["spacing"], other["mu_mev"]) == pytest.approx((0.1 * factor, 0), rel=1e-5)
    assert other["spacing_err"] / other["spacing"] == pytest.approx(t0["t0_err"] / t0["t0"] / 2)


def test_errors_are_those_of_sampling():
    spacing, mass, density, mu = ((0.1, 0.002), (0.4, 0.01), (2.0, 0.1), (-1.2, 0.03))
    rng, units = np.random.default_rng(0), Units(Estimate(*spacing), Estimate(*mass))
    a, m, n, half = (rng.normal(*pair, 200_000) for pair in (spacing, mass, density, mu))
    columns = unit_columns({"nt": 8, "mu": -0.3, "quark_density": 2.0, "quark_density_err": 0.1}, units, True)
    columns |= unit_columns({"nt": 8, "half_filling_mu": -1.2, "half_filling_mu_err": 0.03}, units, True)
    samples = {"temperature_mev": 197.327 / a / 8, "mu_mev": -0.3 * 197.327 / a, "mu_over_pion_mass": -0.3 / m}
    samples |= {"quark_density_mev3": n * (197.327 / a) ** 3, "pion_mass_mev": m * 197.327 / a}
    samples |= {"half_filling_mu_mev": half * 197.327 / a, "half_filling_mu_over_pion_mass": half / m}
    for name, values in samples.items():
        assert (columns[name], columns[f"{name}_err"]) == pytest.approx((values.mean(), values.std()), rel=0.01)


def test_each_set_of_couplings_gets_its_own_scale_and_replicas_are_pooled():
    for folder, options in {"a": {}, "b": {"seed": 1}, "c": {"beta": 5.5, "t0": 4.0, "mass": None}}.items():
        cold_run(f"colds/{folder}", count=20, **options)
    cold_run("colds/other", count=6, beta=6.0)
    for beta in (5.0, 5.5):
        dense_run(f"dense/{beta}", beta=beta)
    table = analyze("dense", scale=["colds/c", "colds/a", "colds/b"]).table
    np.testing.assert_equal(analyze("dense", scale="colds").table, table)
    assert table["spacing"] == pytest.approx([0.1026, 0.07695], rel=0.02)
    assert table["spacing"][0] == pytest.approx(0.1539 / analyze_flow(["colds/a", "colds/b"]).table["t0"][0] ** 0.5)
    assert (np.isfinite(table["mu_over_pion_mass"]).tolist(), table["pion_mass_flag"][1]) == ([True, False], "missing")
    with pytest.raises(InputError, match=r"scale of 4x4x4x4, beta = 5.5, .* it has beta = 5, not 5.5\."):
        analyze("dense", scale="colds/a")
    with pytest.raises(InputError, match=r"colds/other cannot set the scale"):
        analyze("dense", scale=["colds/a", "colds/c", "colds/other"])
    with pytest.raises(InputError, match=r"one --spacing cannot hold .* beta = 5.5, not 5\."):
        analyze("dense", spacing=0.1)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"beta": 5.1}, "beta = 5.1, not 5"),
        ({"kappa": 0.14}, "kappa = 0.14, not 0.15"),
        ({"kappa_spatial": 0.1}, "kappa_spatial = 0.1, not 0.15"),
        ({"csw": 1.0}, "csw = 1, not 0"),
        ({"stout_steps": 1}, "stout_steps = 1, not 0"),
        ({"gauge_action": "iwasaki"}, "gauge_action = iwasaki, not wilson"),
        ({"terms": "Adjoint(beta=1)"}, "terms = Adjoint(beta=1), not none"),
        ({"mu": 0.1}, "mu = 0.1, not 0"),
        ({"pion_source": 0.01}, "pion_source = 0.01, not 0"),
    ],
)
def test_another_theory_is_refused_with_the_command_for_the_right_one(options, reason):
    cold_run("cold", count=6, mass=None, **options)
    dense_run(count=6)
    with pytest.raises(InputError, match=re.escape(f"it has {reason}. Each")):
        analyze("dense", scale="cold")
    dense_run("other", count=6, **options)
    cold_run("unfit", count=6, mass=None, beta=7.0)
    with pytest.raises(InputError, match="unfit cannot") as error:
        analyze("other", scale="unfit")
    if "terms" in options:
        assert "the same terms" in str(error.value)
        return
    words = shlex.split(re.search("`denseqcd hmc (.*?)`", str(error.value))[1])
    given = {
        name[2:].replace("-", "_"): float(value) if re.fullmatch(r"[\d.]+", value) else value
        for name, value in zip(words[::2], words[1::2], strict=True)
    }
    advised = Point.of({"mu": 0} | given)
    assert (couplings(advised), advised.mu, advised.pion_source) == (
        couplings(analyze("other").ensembles[0].point),
        0,
        0,
    )


def test_a_run_without_results_is_refused_or_gives_what_it_has():
    dense_run()
    cold_run("bare", count=6, t0=None, mass=None)
    with pytest.raises(InputError, match=r"no results of the flow. Run `denseqcd flow bare`"):
        analyze("dense", scale="bare")
    with pytest.raises(InputError, match=r"only the pion mass, but .* Run `denseqcd hadrons bare`"):
        analyze("dense", scale="bare", spacing=0.1)
    dense_run("unsaved", mu=0.0)
    with pytest.raises(InputError, match=r"no saved fields .* --save-every"):
        analyze("dense", scale="unsaved")
    cold_run("valence", count=6, valence={"kappa": 0.14, "kappa_spatial": 0.14})
    analysis = analyze("dense", scale="valence")
    assert ("pion_mass" in analysis.table, noted(analysis, "only of other valence quarks")) == (False, 1)
    cold_run("unflowed", t0=None)
    row = row_of(analyze("dense", scale="unflowed", spacing=0.2).table)
    assert (row["spacing"], row["spacing_err"]) == (0.2, 0)
    assert_agrees(row, "pion_mass_mev", 493.3)
    cold_run("smaller", count=6, lattice="12x12x12x16")
    with pytest.raises(InputError, match="on different lattices"):
        analyze("dense", scale=["valence", "smaller"])


@pytest.mark.parametrize(
    ("cold", "both", "flags", "note"),
    [
        ({"count": 12}, {}, ("short", "short"), "the pion mass is flagged short"),
        ({"lattice": "8x8x8x16", "mass": 0.6}, {}, ("box", "ok"), "flag 'box' on t0"),
        ({"lattice": "16x16x16x12"}, {}, ("warm", "warm"), "is not cold"),
        ({"lattice": "20x20x20x16"}, {}, ("ok", "ok"), "may not be cold"),
        ({"mass": 0.2}, {}, ("ok", "ok"), "m_pi L = 3.2 is below 4"),
        ({"t0": 0.8}, {}, ("ok", "ok"), "discretisation error"),
        ({}, {"kappa_spatial": 0.1}, ("anisotropic", "ok"), "flag 'anisotropic'"),
        ({"count": 130, "done": 100}, {}, ("ok", "ok"), "t0 lacks 30 of the 130 saved fields"),
        ({"count": 130, "done": 100}, {}, ("ok", "ok"), "the pion mass lacks 30 of the 130 saved fields"),
    ],
)
def test_doubts_about_the_scale_reach_the_columns_and_the_notes(cold, both, flags, note):
    cold_run("cold", **cold, **both)
    dense_run(**both)
    analysis = analyze("dense", scale="cold")
    row = row_of(analysis.table)
    assert flags[0] == row["spacing_flag"] == row["mu_mev_flag"] == row["isospin_density_mev3_flag"]
    assert flags[1] in row["mu_over_pion_mass_flag"].split("+")
    assert (row["isospin_density_flag"], noted(analysis, note)) == ("ok", 1)


def test_the_pure_gauge_theory_and_one_spacing_for_several_masses_get_a_note():
    cold_run("quenched", count=6, kappa=0.0, mass=None)
    assert noted(analyze("quenched", scale="quenched"), "--sqrt-t0 0.1638") == 1
    assert not noted(analyze("quenched", scale="quenched", sqrt_t0=0.1638), "sqrt")
    for kappa in (0.14, 0.15):
        dense_run(f"dense/{kappa}", kappa=kappa)
    assert noted(analyze("dense", spacing=0.1), "different kappa") == 1


def test_the_cold_run_skips_as_much_as_the_others_unless_told():
    x = cold_run("cold", count=30, mass=None)
    dense_run()
    for options, first in (({"skip": 10}, 10), ({"skip": 50, "scale_skip": 5}, 5)):
        spacing = analyze("dense", scale="cold", **options).table["spacing"][0]
        assert spacing == pytest.approx(0.1026 * np.sqrt(1 + 0.05 * x[first:].mean()), rel=1e-5)
    with pytest.raises(InputError, match="smaller --scale-skip"):
        analyze("dense", scale="cold", skip=50)


def test_an_observable_of_the_user_keeps_its_values():
    dense_run()
    history = read_table("dense/history.csv")
    own = {name: history[name] for name in ("trajectory", "plaquette")}
    write_table("dense/own_observables.csv", own | {"spacing": 3 + history["dH"]})
    table = analyze("dense", spacing=0.1).table
    assert (table["spacing"][0], table["own_spacing"][0]) == (0.1, analyze("dense").table["spacing"][0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"spacing": value}, "spacing must be") for value in (0, -0.1, np.nan, np.inf, "0.1", True, [0.1])),
        ({"spacing": 0.1, "spacing_err": -1}, "must not be negative"),
        ({"spacing": 0.1, "spacing_err": 2}, "must be less than spacing"),
        ({"spacing_err": 0.01}, "needs --spacing"),
        ({"scale_skip": 1}, "needs --scale"),
        ({"scale": "cold", "scale_skip": 0.5}, "whole number"),
        ({"sqrt_t0": 0.15}, "only with --scale"),
        ({"scale": "cold", "spacing": 0.1, "sqrt_t0": 0.15}, "without --spacing"),
        *(({"scale": "cold", "sqrt_t0": value}, r"in fm\) is") for value in (0.0237, 0.435, 0.78)),
        ({"scale": []}, "empty"),
        ({"scale": ""}, "empty"),
        ({"scale": 0.1}, "a path must be text"),
    ],
)
def test_bad_numbers_are_refused_before_any_run_is_read(options, message):
    with pytest.raises(InputError, match=message):
        analyze("nowhere", **options)


def density_figure(analysis):
    figures = _observable_figures(analysis.table, analysis.reweighted, analysis.landmarks, (), analysis.units)
    figure = next(figure for name, figure in figures if name == "isospin_density")
    figure.draw_without_rendering()
    return figure


def test_plots_get_further_axes_for_one_scale_and_converted_points_for_several():
    cold_run("colds/a", count=20)
    filling_scan()
    analysis = analyze("scan", scale="colds")
    figure, row = density_figure(analysis), row_of(analysis.table)
    (axes,) = figure.axes
    mev, density, ratio = axes.child_axes
    assert mev.get_xlim() == pytest.approx(np.multiply(axes.get_xlim(), row["mu_mev"] / row["mu"]))
    assert ratio.get_xlim() == pytest.approx(np.divide(axes.get_xlim(), row["pion_mass"]))
    assert density.get_ylim() == pytest.approx(np.multiply(axes.get_ylim(), (0.197327 / row["spacing"]) ** 3), rel=1e-5)
    assert f"±{100 * row['spacing_err'] / row['spacing']:.2g}%" in mev.get_xlabel()
    cold_run("colds/b", count=20, beta=5.5, t0=4.0)
    dense_run("scan/finer", beta=5.5)
    analysis = analyze("scan", scale="colds")
    (axes,) = density_figure(analysis).axes
    points = np.concatenate([bars.lines[0].get_xydata() for bars in axes.containers])
    assert sorted(points[:, 0]) == pytest.approx(sorted(analysis.table["mu_mev"]))
    assert sorted(points[:, 1]) == pytest.approx(sorted(analysis.table["isospin_density_mev3"] / 1e9))
    assert (axes.child_axes, axes.get_xlabel()) == ([], r"$\mu$ [MeV]")
