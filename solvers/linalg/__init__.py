"""Factors of rows: making, merging and solving them."""
