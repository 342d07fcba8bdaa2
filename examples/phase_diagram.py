"""The (μ, β) phase diagram of two heavy flavours in mean field, with its deconfinement line.

Run it with or without mpirun. It writes phase_diagram.png.
"""

import numpy as np
from matplotlib.figure import Figure

from denseqcd.analytics import deconfinement_line, draw_curves, draw_map, mean_field_grid

theory = {"kappa": 0.04, "nt": 4, "order": "full"}
grid = mean_field_grid(beta=np.linspace(5, 12, 29), mu=np.linspace(1, 4, 31), **theory)
line = deconfinement_line(mu=np.linspace(1, 4, 7), **theory)

if grid is not None and line is not None:  # rank 0 holds the tables
    figure = Figure(layout="constrained")
    axes = figure.add_subplot()
    draw_curves(axes, line, "mu", "beta_c", color="white")
    draw_map(axes, grid, "mu", "beta", "mean_field")
    figure.savefig("phase_diagram.png")
    for mu, beta, kind in zip(line["mu"], line["beta_c"], line["transition"], strict=True):
        print(f"mu = {mu:.3f}: beta_c = {beta:.5f} ({kind})")
