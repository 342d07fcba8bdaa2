"""Markov chains from start to end: one (chain.py) with its measurements, many (scan.py), and stopping in time."""
