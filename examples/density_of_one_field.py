"""The isospin density of one thermalised field from the vacuum to saturation: exact, and from noise vectors.

Run it with or without mpirun. All the exact values come from one spectrum.
"""

import numpy as np

from denseqcd.solvers import Chain, Parameters, measure

chain = Chain(Parameters(lattice="2x2x2x4", beta=5.0, kappa=0.15, mu=1.0, thermalize=10, trajectories=0, steps=8))
chain.run()

mu = np.linspace(0, 3, 13)
exact = measure(chain.field, 0.15, mu, determinant_only=True)
noisy = measure(chain.field, 0.15, mu[8], method="stochastic")

if chain.field.lattice.comm.rank == 0:
    print(f"from noise at mu = {mu[8]}: {noisy['isospin_density'][0]:.3f} +- {noisy['isospin_density_err'][0]:.3f}")
    for value, density in zip(mu, exact["isospin_density"], strict=True):
        print(f"{value:4.2f}  {density:8.4f}")
