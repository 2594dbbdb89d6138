"""Every use of another library's private or undocumented API, each with a test in ``tests/_compat``.

When a library's upgrade breaks something, the fault should be here. There is one module for each library, so that
code which needs one does not load the others, and so that the import rules can keep CVXPY from the solvers.
"""
