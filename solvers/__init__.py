"""Numerics on arrays: no I/O, no dask."""
