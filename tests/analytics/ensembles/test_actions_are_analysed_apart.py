"""Runs with different actions are different ensembles, and only plain Wilson quarks have a heavy-dense curve."""

import pytest

from denseqcd.analytics import analyze
from denseqcd.analytics.ensembles import analysis_plots
from support.synthetic_runs import write_run

ACTIONS = [
    {},
    {"csw": 1.5},
    {"gauge_action": "iwasaki"},
    {"stout_steps": 2},
    {"stout_steps": 2, "stout_rho": 0.125},
    {"csw": 1.0, "stout_steps": 1, "gauge_action": "symanzik"},
]


def analysis_of(folder, actions, mus=(0.5,)):
    for number, action in enumerate(actions):
        for mu in mus:
            write_run(folder / f"{number}_{mu}", count=100, every=0, seed=number, mu=mu, **action)
    return analyze(folder)


def plaquette_figure(analysis):
    return next(analysis_plots._observable_figures(analysis.table, {}, analysis.landmarks, ()))[1]


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_only_runs_with_the_same_action_are_replicas(tmp_path):
    table = analysis_of(tmp_path, [*ACTIONS, {"stout_rho": 0.2}, {"csw": 1.5}]).table
    names = ("csw", "gauge_action", "stout_steps", "stout_rho", "replicas")
    assert list(zip(*(table[name].tolist() for name in names), strict=True)) == [
        (0, "iwasaki", 0, 0.1, 1),
        (0, "wilson", 0, 0.1, 2),
        (0, "wilson", 2, 0.1, 1),
        (0, "wilson", 2, 0.125, 1),
        (1, "symanzik", 1, 0.1, 1),
        (1.5, "wilson", 0, 0.1, 2),
    ]


def test_only_plain_wilson_quarks_get_a_curve_and_the_reason_is_given_once(tmp_path):
    analysis = analysis_of(tmp_path, ACTIONS, (0.5, 1.0))
    with pytest.warns(UserWarning, match="no heavy-dense curve for ensembles with csw or stout_") as caught:
        figure = plaquette_figure(analysis)
    assert len(caught) == 1
    figure.draw_without_rendering()
    assert figure.legends[0].get_window_extent().width < figure.bbox.width
    assert "gauge action = wilson, c$_{sw}$ = 0, stout steps = 0" in legend_of(figure)
    assert "gauge action = wilson, c$_{sw}$ = 0, stout steps = 2, ρ = 0.1" in legend_of(figure)


@pytest.mark.filterwarnings("ignore:the plots have no heavy-dense curve")
@pytest.mark.parametrize(("action", "has_curve"), list(zip(ACTIONS, [1, 0, 1, 0, 0, 0], strict=True)))
def test_the_curve_at_zero_beta_holds_for_any_gauge_action_but_not_for_other_quarks(tmp_path, action, has_curve):
    analysis = analysis_of(tmp_path, [action])
    figures = dict(analysis_plots._observable_figures(analysis.table, {}, {}, ()))
    assert ("heavy-dense theory at β = 0" in legend_of(figures["polyakov_isospin"])) == has_curve


def test_a_csw_that_follows_beta_gives_one_scan_for_each_beta(tmp_path):
    analysis = analysis_of(tmp_path, [{"beta": beta, "csw": "auto"} for beta in (5.3, 5.6)], (0.5, 1.0))
    assert analysis.landmarks["points"].tolist() == [2, 2]
    with pytest.warns(UserWarning, match="no heavy-dense curve"):
        assert legend_of(plaquette_figure(analysis))[0] == "β = 5.3, c$_{sw}$ = 1.90952"
