"""What every study shares. It measures nothing itself.

`bench` runs a study's tasks and saves their results, so that a run can resume. `datasets` reads the real data sets,
`peers` wraps the imputers that we compare with, and `rscript` runs R. `timing` and `commands` measure time and memory,
and `report` makes the tables and plots.
"""
