"""A chain at isospin chemical potential, from a notebook or a script, on any number of ranks."""

from denseqcd.solvers import Chain, Parameters

parameters = Parameters(lattice="4x4x4x4", beta=5.0, kappa=0.15, mu=1.3, thermalize=30, trajectories=50)
chain = Chain(parameters, out="runs/notebook")  # the same lines again resume it
history = chain.run()
production = history["stage"] == "production"
if chain.field.lattice.comm.rank == 0:
    print("Re L =", history["polyakov_re"][production].mean())
