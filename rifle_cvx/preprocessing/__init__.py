"""From a user's frame to numeric terms, and back. This is the only package that tells pandas from polars from Dask.

A *term* is one numeric column of the design matrix. A numeric column of the user's gives one term, and a categorical
column gives one indicator for each level but its reference level. A missing value is NaN in all its column's terms.
"""
