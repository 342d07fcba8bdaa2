"""Made-up flows with t²E = 0.3 (t/t₀)^(3/2) (1 + 0.05 x), so that w₀² = t₀ (2/3)^(2/3), and with the charge 2y."""

from pathlib import Path

import numpy as np
import pytest

from denseqcd.analytics import analyze_flow
from denseqcd.analytics.scale.estimates import best_flows, flow_results
from denseqcd.analytics.scale.flow_analysis import run_scale
from denseqcd.analytics.scale.flow_ensembles import FlowedField, FlowEnsemble
from denseqcd.lattice import InputError, read_table, write_table
from denseqcd.lattice.io.flow_tables import Curve
from denseqcd.lattice.io.run_rows import select, stacked
from support.synthetic_runs import THERMALIZE, assert_agrees, autoregressive, row_of, write_run

T0, W0 = 1.23, np.sqrt(1.23 * (2 / 3) ** (2 / 3))
NAMES = ("t0", "w0", "topological_charge", "topological_susceptibility")


def curve(x, charge, time=1.5, step=0.1):
    t = np.round(step * np.arange(round(time / step) + 1), 12)
    energy = 0.3 * np.maximum(t, step) ** -0.5 / T0**1.5 * (1 + 0.05 * x)
    rows = {"flow_step": step + 0 * t, "flow_time": t, "plaquette": 1 - (0.6 - 0.01 * x) * np.exp(-t)}
    return rows | {"energy": energy, "energy_temporal": energy / 2, "topological_charge": charge + 0 * t}


def flowed_run(folder, count=300, every=1, charges=None, course=lambda n: {}, **options):
    x = write_run(Path(folder), count=count * every, every=0, **{"lattice": "12x12x12x12", "tau": 1.0} | options)
    if charges is None:
        charges = 2 * autoregressive(np.random.default_rng(options.get("seed", 0) + 99), count, 1.5)
    curves = [curve(x[n * every], charges[n], **course(n)) for n in range(count)]
    rows = [{"trajectory": np.full(len(c["energy"]), THERMALIZE + 1 + n * every)} | c for n, c in enumerate(curves)]
    write_table(Path(folder, "wilson_flow.csv"), stacked(rows))
    return x[::every]


def flags(analysis):
    return [analysis.table[f"{name}_flag"][0] for name in NAMES]


def test_the_scales_are_where_the_mean_curves_cross():
    x = flowed_run("run", every=3)
    analysis = analyze_flow("run")
    row, factor = row_of(analysis.table), (1 + 0.05 * x.mean()) ** (-2 / 3)
    assert (row["t0"], row["w0"]) == pytest.approx((T0 * factor, W0 * np.sqrt(factor)), rel=1e-5)
    assert row["w0_err"] / row["w0"] == pytest.approx(row["t0_err"] / row["t0"] / 2, rel=1e-3)
    assert (row["fields"], row["charge_flow_time"], flags(analysis), analysis.notes) == (300, 1.2, ["ok"] * 4, ())
    assert row["topological_charge_tau"] == pytest.approx(3 * 1.5, rel=0.35)
    assert_agrees(row, "topological_susceptibility", 4 / 12**4)
    point, t0 = run_scale("run", [])
    assert (point.beta, t0.value, t0.error) == (5, row["t0"], row["t0_err"])


@pytest.mark.parametrize("trials", [100, pytest.param(1500, marks=pytest.mark.slow)])
def test_errors_cover_the_truth_with_autocorrelation_and_replicas(trials):
    rng, pulls, shape = np.random.default_rng(1), [], curve(0, 0)
    for _ in range(trials):
        fields = []
        for chain in "ab":
            for n, (x, y) in enumerate(zip(*(autoregressive(rng, 250, 2.5) for _ in "xy"), strict=True)):
                rows = shape | {"energy": shape["energy"] * (1 + 0.05 * x), "topological_charge": np.full(16, 2 * y)}
                fields.append(FlowedField(chain, n, n, Curve((n,), 0.1, rows)))
        found = flow_results(best_flows(FlowEnsemble((12,) * 4, None, "", tuple(fields)))).estimates
        pulls.append([(found[n].value - truth) / found[n].error for n, truth in zip(NAMES, (T0, W0, 0), strict=False)])
    rates = (np.abs(pulls) < 1).mean(axis=0)
    print("within one error:", rates)
    assert rates == pytest.approx(0.683, abs=0.01 + 3 * np.sqrt(0.22 / trials))


def test_replicas_are_pooled_and_other_ensembles_and_copies_are_not():
    for folder, options in {"a": {}, "b": {"seed": 1}, "copy": {}, "c": {"beta": 5.1}, "d": {"csw": 1.0}}.items():
        flowed_run(f"runs/{folder}", count=30, **options)
    write_run(Path("runs/unflowed"), count=10, every=0, beta=5.2)
    analysis = analyze_flow("runs", skip=5)
    columns = [analysis.table[name].tolist() for name in ("beta", "csw", "replicas", "fields")]
    assert list(zip(*columns, strict=True)) == [(5, 0, 2, 50), (5, 1, 1, 25), (5.1, 0, 1, 25)]
    assert "repeats the chain" in analysis.notes[0]
    assert "run `denseqcd flow runs/unflowed`" in analysis.notes[1]
    with pytest.raises(InputError, match="3 ensembles"):
        run_scale("runs", [])
    with pytest.raises(InputError, match="no flowed fields"):
        analyze_flow("runs/unflowed")


NOISE = 0.1 * np.random.default_rng(3).normal(size=300)


@pytest.mark.parametrize(
    ("options", "flag", "places"),
    [
        ({"count": 12}, "short", "++++"),
        ({"lattice": "12x8x12x12"}, "box", "+-++"),
        ({"lattice": "12x12x12x4"}, "warm", "++++"),
        ({"charges": 1 + NOISE}, "frozen", "++++"),
        ({"charges": np.cumsum(20 * NOISE)}, "frozen", "++++"),
        ({"shift": 5 * np.exp(-np.arange(300) / 20)}, "drift", "++++"),
        ({"course": lambda n: {"step": 0.125}}, "coarse", "++--"),
        ({"course": lambda n: {"step": 0.25}}, "unstable", "++++"),
        ({"course": lambda n: {"time": 1.0}}, "unreached", "+-++"),
    ],
)
def test_each_doubt_has_a_flag_and_a_note(options, flag, places):
    flowed_run("run", **options)
    analysis = analyze_flow("run")
    assert "".join("+" if flag in text.split("+") else "-" for text in flags(analysis)) == places
    assert sum(f"flag '{flag}'" in note for note in analysis.notes) == 1


def test_replicas_in_different_sectors_are_frozen_and_those_that_differ_are_flagged():
    for seed in range(2):
        flowed_run(f"runs/{seed}", seed=seed, charges=seed + NOISE, shift=seed)
    assert {"frozen", "replicas"} <= set(flags(analyze_flow("runs"))[0].split("+"))


def test_a_short_flow_is_told_how_far_to_go():
    flowed_run("run", count=6, course=lambda n: {"time": 1.0})
    assert np.isnan(analyze_flow("run").table["t0"][0])
    with pytest.raises(InputError, match=r"has not reached 0.3. .* --time 1\.[5-7]$"):
        run_scale("run", [])
    flowed_run("small", count=6, lattice="4x4x4x4", course=lambda n: {"time": 0.5})
    with pytest.raises(InputError, match="larger and colder lattice"):
        run_scale("small", [])


def test_of_mixed_flows_most_fields_that_reach_t0_are_taken():
    courses = [{"time": 0.5}] * 9 + [{}] * 4 + [{"time": 2.0}] * 2 + [{"step": 0.05}] * 5
    flowed_run("run", count=20, course=courses.__getitem__)
    analysis = analyze_flow("run")
    assert [analysis.table[name][0] for name in ("fields", "flow_step", "flow_time")] == [6, 0.1, 1.5]
    assert "14 fields are left out" in analysis.notes[0]


def test_a_kept_table_may_be_sorted_or_repeated_but_not_damaged():
    flowed_run("run", count=6)
    path, expected = Path("run/wilson_flow.csv"), analyze_flow("run").table["t0"]
    table = read_table(path)
    write_table(path, select(table, np.random.default_rng(0).permutation(192) % 96))
    assert analyze_flow("run").table["t0"] == expected
    for damaged, cause in [
        (select(table, np.arange(96) != 20), "one row for each of t = 0, 0.1, 0.2, … of trajectory 22"),
        (table | {"energy": np.where(np.arange(96) == 3, np.nan, 1)}, "energy that is not a finite number"),
        ({name: table[name] for name in table if name != "energy"}, "no column energy"),
        (table | {"plaquette": table["plaquette"] + 0.002}, "not of this chain"),
    ]:
        write_table(path, damaged)
        with pytest.raises(InputError, match=cause):
            analyze_flow("run")


def test_the_plots_show_the_results(monkeypatch):
    flowed_run("run", count=40, lattice="8x8x8x16")
    analysis, figures = analyze_flow("run"), []
    monkeypatch.setattr("denseqcd.analytics.scale.flow_plots.save_figure", lambda figure, _: figures.append(figure))
    assert [path.name[:20] for path in analysis.plot("plots")] == ["flow_energy_8x8x8x16", "flow_charge_8x8x8x16"]
    energy, charge = (figure.axes[0] for figure in figures)
    assert np.interp(analysis.table["t0"][0], *energy.lines[1].get_data()) == pytest.approx(0.3, abs=1e-4)
    assert "box" in energy.lines[1].get_label()
    assert charge.lines[0].get_ydata().mean() == pytest.approx(analysis.table["topological_charge"][0])
