"""Isospin matter without a pion source: the limit λ → 0, the pion condensate, and the equation of state.

These modules take estimates and return estimates. `ensembles` makes the tables and plots of them.
"""
