"""Masses from the correlators of many fields.

effective.py turns mean correlators into effective masses, plateau.py fits those, and spectrum.py does both for each
ensemble. masses.py gives the results as a table, and kept.py gives the pion mass of run folders.
"""
