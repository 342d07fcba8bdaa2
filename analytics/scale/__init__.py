"""The scale and the topological charge, from tables of the Wilson flow.

Start at flow_analysis.py. flow_ensembles.py sorts the fields into ensembles, and estimates.py computes the results.
scale_setting.py gives an analysis its physical units, from the runs that cold_runs.py finds and reads.
"""
