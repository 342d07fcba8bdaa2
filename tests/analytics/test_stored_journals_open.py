import shutil

import numpy as np

from denseqcd.analytics import effective_grid
from denseqcd.analytics.loop_simulation import Simulation
from denseqcd.lattice import read_table
from support.programs import ROOT

DATA = ROOT / "tests" / "data" / "version_1"


def test_a_journal_of_format_version_1_gives_its_points_without_a_simulation(tmp_path, monkeypatch):
    monkeypatch.delattr(Simulation, "point")
    folder = shutil.copytree(DATA / "effective.resume", tmp_path / "resume")
    table = effective_grid(kappa=0.15, beta=5, nt=4, mu=[1.2, 1.3], size=2, sweeps=400, resume=folder)
    np.testing.assert_equal(table, read_table(DATA / "effective.csv"))
