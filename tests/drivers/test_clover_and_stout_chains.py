"""The options --csw, --stout-steps and --stout-rho of the programs that run chains."""

import warnings

import pytest

from denseqcd.drivers import hmc, measure, scan
from denseqcd.lattice import InputError, read_table
from support.runs import results

SMALL = "--lattice 2x2x2x2 --kappa 0.1 --mu 0.5 --tau 0.5 --save-every 1"
SHORT = f"{SMALL} --thermalize 0 --trajectories 1"
IDLE = "stout_rho = 0.12 has no effect, because stout_steps is 0"


def run(program, words, out):
    return program.main([*words.split(), "--out", str(out)])


@pytest.mark.parametrize(
    "quarks", ["--csw auto --beta 5.3", "--csw 1.2 --stout-steps 2 --gauge-action iwasaki --beta 2.4"]
)
def test_a_tuned_chain_from_a_hot_start_resumes_bit_for_bit(tmp_path, quarks):
    words = f"{SMALL} {quarks} --thermalize 9"
    run(hmc, f"{words} --trajectories 4", tmp_path / "whole")
    run(hmc, f"{words} --trajectories 1", tmp_path / "parts")
    run(hmc, "--trajectories 4", tmp_path / "parts")
    parts, whole = (results(tmp_path / name) for name in ("parts", "whole"))
    del parts["run.toml"], whole["run.toml"]  # a resume without --csw states the number in place of auto
    assert parts == whole
    assert read_table(tmp_path / "whole/history.csv")["accepted"][-4:].any()


@pytest.mark.parametrize("program", [hmc, scan])
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--csw 1 --kappa-spatial 0", "needs kappa_spatial = kappa"),
        ("--csw auto --beta 5", "only for beta >= 5.2"),
        ("--csw auto --beta 6 --stout-steps 1", "no stout steps"),
    ],
)
def test_a_refusal_comes_before_anything_is_written(tmp_path, program, words, message):
    with pytest.raises(InputError, match=message):
        run(program, f"{SHORT} {words}", tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("program", "words", "count"), [(hmc, "", 1), (hmc, "--dry-run", 1), (scan, "", 1), (scan, "--stout-steps 0,1", 0)]
)
def test_a_weight_that_smears_nothing_gets_one_warning(tmp_path, program, words, count):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(program, f"{SHORT} --stout-rho 0.12 {words}", tmp_path / "run")
    assert sum(IDLE in str(warning.message) for warning in caught) == count


def test_measurements_warn_and_refuse_alike(tmp_path):
    run(hmc, SHORT, tmp_path / "run")
    field = tmp_path / "run/configs/config_00000001.h5"
    with pytest.warns(UserWarning, match=IDLE):
        run(measure, f"{field} --stout-rho 0.12", tmp_path / "table.csv")
    with pytest.raises(InputError, match="needs kappa_spatial = kappa"):
        run(measure, f"{field} --csw 1 --kappa-spatial 0", tmp_path / "other.csv")
