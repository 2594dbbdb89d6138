"""Studies of time and memory, mostly as ratios to a baseline. Run nothing else on the machine meanwhile.

- Solvers against CVXPY: `solver_speed`, `classifier_speed` and `declared_speed`.
- Estimators against other libraries: `speed`, `fit_speed` and `draw_speed`.
- Growth with the size of the table: `width` for columns, `growth` for rows, and `streaming` beyond the memory.
- Overheads: `file_speed` for CSV files, and `runner_speed` for the simulation runner.
"""
