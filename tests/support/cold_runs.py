"""Made-up cold runs, whose flow and correlators are known in closed form.

t²E = 0.3 (t/t₀)(1 + 0.05 x) with the x of `write_run`, and the pion's correlator is a cosh with 2% of noise.
"""

from pathlib import Path

import numpy as np

from denseqcd.analytics.ensembles.point import read_point
from denseqcd.lattice.io.hadron_tables import QUARKS
from denseqcd.lattice.io.run_rows import stacked
from denseqcd.lattice.io.tables import write_table
from support.synthetic_runs import THERMALIZE, write_run


def _flow(x, t0, rng):
    t = 0.1 * np.arange(round(12.5 * t0) + 1)
    energy = 0.3 / t0 / np.maximum(t, 0.1) * (1 + 0.05 * x)
    columns = {"flow_step": 0.1, "flow_time": t, "plaquette": 1 - (0.6 - 0.01 * x) * np.exp(-t), "energy": energy}
    return columns | {"energy_temporal": energy / 2, "topological_charge": 2 * rng.normal()}


def _correlators(x, mass, point, valence, rng):
    nt = point.lattice[3]
    t = np.arange(nt)
    pion = np.cosh(mass * (t - nt / 2)) * (1 + 0.02 * rng.normal(size=nt))
    labels = {name: value for name, value in point.columns().items() if name in ("lattice", *QUARKS)} | valence
    labels |= {"plaquette": 0.4 + 0.01 * x, "boundary": "pppa", "sources": 1, "source_type": "point"}
    labels |= {"smearing_radius": 0.0, "positions": "random 0", "t": t, "pcac_mass": 0.0, "pion_correlator": pion}
    return labels | {f"{name}_correlator": 0.0 for name in ("rho", "axial", "nucleon", "partner")}


def cold_run(folder, *, t0=2.25, mass=0.5, count=100, done=None, valence=None, **options):
    """Only the first `done` fields are flowed and measured. With None for `t0` or `mass`, none is."""
    folder, rng = Path(folder), np.random.default_rng(options.get("seed", 0))
    x = write_run(folder, **{"lattice": "16x16x16x16", "mu": 0.0, "tau": 0.5, "count": count, "every": 0} | options)
    point = read_point(folder, [])[0]
    (folder / "configs").mkdir()
    for n in range(count):
        (folder / "configs" / f"config_{THERMALIZE + 1 + n:08d}.h5").touch()
    for file, size, rows in (
        ("wilson_flow.csv", t0, lambda x: _flow(x, t0, rng)),
        ("hadron_correlators.csv", mass, lambda x: _correlators(x, mass, point, valence or {}, rng)),
    ):
        if size:
            fields = [{"trajectory": THERMALIZE + 1 + n} | rows(one) for n, one in enumerate(x[:done])]
            tables = [dict(zip(one, np.broadcast_arrays(*one.values()), strict=True)) for one in fields]
            write_table(folder / file, stacked(tables))
    return x
