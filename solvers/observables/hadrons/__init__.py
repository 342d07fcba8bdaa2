"""Correlators of hadrons on one gauge field.

sources.py makes the sources, propagators.py solves for them, contractions.py turns the solutions into hadrons, and
correlators.py puts these steps together.
"""
