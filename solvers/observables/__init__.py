"""Measurements of the quarks on one gauge field: exact or stochastic traces, and correlators of hadrons.

Start at measurement.py. columns.py lists what a measurement returns.
"""
