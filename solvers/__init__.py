"""Linear solvers, actions, integrators and the Markov chain."""
