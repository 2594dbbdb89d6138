"""From a user's frame to numeric terms, and back. The only package that knows pandas from polars from Dask."""
