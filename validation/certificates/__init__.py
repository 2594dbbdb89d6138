"""Studies of whether the certificates' bounds are true.

`guarantees` counts false bounds and wrong answers on planted problems, which the `planted` modules build around a known
optimum. `agreement` measures how far each ridge solver is from the CVXPY dual, on the real moments of `problems`.
"""
