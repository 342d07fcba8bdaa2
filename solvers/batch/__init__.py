"""Work on many stored fields: gauge files, or the fields that runs have saved.

saved_fields.py finds them, tasks.py says what is to be done on one, work.py shares the tasks among ranks, and job.py
leads from the paths to the table. A new kind of work is a `Task` and a `Job`. Those of `measure` are in
measure_tasks.py and many_fields.py, and those of `hadrons` in hadron_job.py.
"""
