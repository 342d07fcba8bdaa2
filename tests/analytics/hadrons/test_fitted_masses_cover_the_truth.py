import numpy as np
import pytest

from denseqcd.analytics import hadron_masses
from denseqcd.analytics.hadrons.effective import meson_masses, nucleon_masses, pcac_masses
from denseqcd.analytics.hadrons.plots import _figure
from denseqcd.analytics.hadrons.spectrum import spectra
from denseqcd.lattice import InputError
from denseqcd.lattice.fields.correlators import CORRELATORS
from denseqcd.lattice.io.hadron_tables import measurements_of
from denseqcd.lattice.io.run_rows import select, stacked
from support.made_up_hadrons import TRUE, made_up_table


def flags(masses, name, row=0):
    return set(masses[f"{name}_flag"][row].split("+"))


def arrays(table):
    return [table[name].reshape(-1, table["t"].max() + 1) for name in CORRELATORS]


def all_series(pion, rho, axial, nucleon, partner, sign=-1):
    return [meson_masses(pion), meson_masses(rho), nucleon_masses(nucleon, partner, sign), pcac_masses(axial, pion, 0)]


def labelled(table, **labels):
    return table | {name: np.full(len(table["t"]), value) for name, value in labels.items()}


@pytest.mark.parametrize(("nt", "sign"), [(32, -1), (21, -1), (24, 1)])
def test_single_states_have_their_mass_at_every_time(nt, sign):
    table = made_up_table(fields=1, nt=nt, excited=0, noise=0, partner=1.0, sign=sign)
    for series, mass in zip(all_series(*arrays(table), sign), TRUE.values(), strict=True):
        assert len(series.times) >= nt // 4
        # The partner is up to 1% of the nucleon's correlator, and is known to a few percent.
        np.testing.assert_allclose(series.values, mass, rtol=5e-4 if mass == TRUE["nucleon_mass"] else 1e-10)


def test_the_changes_are_the_derivatives_by_each_field():
    correlators = arrays(made_up_table(fields=4, nt=20, noise=1e-6, partner=1.0))
    for whole, single in zip(all_series(*correlators), all_series(*(c[2:3] for c in correlators)), strict=True):
        np.testing.assert_allclose(single.values - whole.values, whole.changes[2], rtol=2e-4, atol=1e-11)


@pytest.mark.parametrize(
    ("options", "trials"),
    [
        ({"fields": 60, "nt": 28, "gap": 0.7}, 30),
        ({"fields": 200, "nt": 20, "gap": 1.0, "memory": 0.6}, 20),
        pytest.param({"fields": 35}, 200, marks=pytest.mark.slow),
        pytest.param({"excited": 0}, 200, marks=pytest.mark.slow),
    ],
)
def test_errors_cover_the_truth(options, trials):
    tables = [hadron_masses(made_up_table(seed, **options)) for seed in range(trials)]
    pulls = [(m[n][0] - TRUE[n]) / m[f"{n}_err"][0] for m in tables for n in TRUE if flags(m, n) <= {"ok", "short"}]
    assert len(pulls) > 0.6 * 4 * trials
    assert 0.75 < np.sqrt(np.mean(np.square(pulls))) < 1.3
    assert abs(np.mean(pulls)) < 0.4


def test_autocorrelation_raises_the_error_and_tau_is_in_trajectories():
    plain, slow = (made_up_table(fields=1000, nt=12, excited=0, memory=memory) for memory in (0, 0.8))
    plain, slow = (hadron_masses(t | {"trajectory": 10 * t["trajectory"]}, window=(2, 6)) for t in (plain, slow))
    assert slow["pion_mass_err"][0] / plain["pion_mass_err"][0] == pytest.approx(3, rel=0.25)
    assert slow["pion_mass_tau"][0] == pytest.approx(45, rel=0.4)
    assert (slow["pion_mass_first"][0], slow["pion_mass_last"][0], slow["pcac_mass_last"][0]) == (2.5, 5.5, 6)


def test_more_times_than_fields_leave_the_fit_sound():
    """Errors from eight fields are themselves uncertain, so the pulls have the long tails of Student's t."""
    tables = [hadron_masses(made_up_table(seed, fields=8, nt=64, excited=0)) for seed in range(8)]
    assert all("short" in flags(masses, name) for masses in tables for name in TRUE)
    pulls = [(masses[name][0] - TRUE[name]) / masses[f"{name}_err"][0] for masses in tables for name in TRUE]
    assert 0.4 < np.median(np.abs(pulls)) < 1.1


def test_a_lattice_that_is_too_short_has_no_plateau():
    for nt in (16, 6, 2):
        masses = hadron_masses(made_up_table(nt=nt, gap=0.4))
        assert all("no_plateau" in flags(masses, name) for name in ("pion_mass", "rho_mass", "pcac_mass"))


def test_a_window_with_excited_states_is_a_bad_fit():
    masses = hadron_masses(made_up_table(), window=(1, 10))
    assert all("fit" in flags(masses, name) for name in TRUE)
    assert flags(hadron_masses(made_up_table(), window=(40, 50)), "pion_mass") == {"missing", "no_plateau"}


@pytest.mark.parametrize("fields", [1, 4])
def test_a_few_fields_give_a_flagged_value_without_an_error(fields):
    masses = hadron_masses(made_up_table(fields=fields, noise=1e-6, gap=1.5))
    for name, mass in TRUE.items():
        assert masses[name][0] == pytest.approx(mass, rel=1e-3)
        assert np.isnan(masses[f"{name}_err"][0])
        assert flags(masses, name) == {"short"}


def test_noise_and_unresolved_times_end_the_window():
    table = made_up_table(excited=0)
    table["pion_correlator"][9] = np.nan
    table["rho_correlator"] = np.random.default_rng(1).normal(size=len(table["t"]))
    masses = hadron_masses(table)
    assert masses["pion_mass_last"][0] == 7.5
    assert "missing" in flags(masses, "rho_mass")


def test_replicas_are_pooled_and_compared():
    first, second = (labelled(made_up_table(seed, excited=0, nt=16), run=f"r{seed}") for seed in (1, 2))
    both = hadron_masses(stacked([first, second]), window=(1, 8))
    assert both["fields"].tolist() == [200]
    assert flags(both, "pion_mass") == {"ok"}
    assert both["pion_mass_err"][0] < 0.85 * hadron_masses(first, window=(1, 8))["pion_mass_err"][0]
    second["pion_correlator"] *= np.exp(-0.05 * np.minimum(second["t"], 16 - second["t"]))
    assert "replicas" in flags(hadron_masses(stacked([first, second]), window=(1, 8)), "pion_mass")


def test_a_drift_is_flagged_and_can_be_skipped():
    table = made_up_table(excited=0, nt=16, fields=200)
    table["pion_correlator"] *= np.exp(-0.1 * np.minimum(table["t"], 16 - table["t"]) * (table["trajectory"] < 20))
    assert "drift" in flags(hadron_masses(table), "pion_mass")
    skipped = hadron_masses(table, skip_fields=20)
    assert skipped["fields"][0] == 180
    assert "drift" not in flags(skipped, "pion_mass")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("ensemble", ("beta5", "beta6")),
        ("lattice", ("4x4x4x8", "6x6x6x8")),
        ("kappa", (0.1, 0.1000001)),
        ("kappa_spatial", (0.1, 0.0)),
        ("csw", (0.0, 1.0)),
        ("stout_steps", (0, 1)),
        ("boundary", ("pppa", "pppp")),
        ("smearing_radius", (0.0, 2.0)),
        ("source_type", ("point", "noise")),
    ],
)
def test_other_ensembles_quarks_or_sources_are_never_pooled(name, values):
    tables = [labelled(made_up_table(seed, fields=2, nt=8), **{name: value}) for seed, value in enumerate(values)]
    masses = hadron_masses(stacked(tables))
    assert masses["fields"].tolist() == [2, 2]
    assert tuple(masses[name]) == values


def test_the_order_of_rows_and_repeated_fields_change_nothing():
    table = made_up_table(fields=30, nt=16, excited=0)
    twice = select(stacked([table, table]), np.random.default_rng(0).permutation(2 * 30 * 16))
    with pytest.warns(UserWarning, match="30 of 60 fields repeat"):
        masses = hadron_masses(twice)
    np.testing.assert_equal(masses, hadron_masses(table))
    bare = hadron_masses({name: table[name] for name in ("t", *CORRELATORS)})
    np.testing.assert_equal(bare, masses)


def test_at_finite_mu_only_the_pcac_mass_is_fitted(tmp_path):
    table = labelled(made_up_table(excited=0, nt=16), mu=0.1)
    table |= {name: table[name] * np.exp(-0.2 * table["t"]) for name in CORRELATORS}
    with pytest.warns(UserWarning, match="only the PCAC mass"):
        masses = hadron_masses(table, plot=tmp_path, window=(2, 8))
    assert flags(masses, "rho_mass") == {"missing", "mu"}
    assert abs(masses["pcac_mass"][0] - TRUE["pcac_mass"]) < 3 * masses["pcac_mass_err"][0] < 0.005


def test_a_nucleon_that_cannot_be_at_rest_is_flagged():
    masses = hadron_masses(labelled(made_up_table(fields=2), boundary="appa"))
    assert ["moving" in flags(masses, name) for name in TRUE] == [False, False, True, False]


def test_the_plot_shows_the_points_the_fit_and_the_flags(tmp_path):
    table = labelled(made_up_table(fields=10, nt=16), ensemble=r"../$\bad$", kappa=0.1)
    (spectrum,) = spectra(measurements_of(table, "table"), [])
    for axes, fit in zip(_figure(spectrum).axes, spectrum.fits.values(), strict=True):
        inside, outside = (bars.lines[0].get_ydata().tolist() for bars in axes.containers)
        assert sorted(inside + outside) == sorted(fit.series.values)
        assert axes.lines[-1].get_ydata()[0] == fit.mass.value
        assert "short" in axes.get_title()
    hadron_masses(table, plot=tmp_path / "plots")
    (picture,) = (tmp_path / "plots").iterdir()
    picture.write_text("my notes")
    with pytest.raises(InputError, match="not replaced"):
        hadron_masses(table, plot=tmp_path / "plots")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: {k: v for k, v in t.items() if k != "axial_correlator"}, {}, "no column axial_correlator"),
        (lambda t: select(t, np.arange(16) != 3), {}, "one row for each of t = 0 to 7 of trajectory 0"),
        (lambda t: select(t, slice(0)), {}, "no rows"),
        (lambda t: t | {"t": t["t"][1:]}, {}, "as long as t"),
        (lambda t: labelled(t, rho_correlator="x"), {}, "rho_correlator that is not a number"),
        (lambda t: labelled(t, mu=np.nan), {}, "mu that is missing"),
        (lambda t: labelled(t, boundary="1"), {}, "four of the letters"),
        (dict, {"skip_fields": 2}, "no fields beyond"),
        (dict, {"window": (3, 3)}, "last time is 3"),
        (dict, {"window": 3}, "two times"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(InputError, match=message):
        hadron_masses(change(made_up_table(fields=2, nt=8)), **options)
