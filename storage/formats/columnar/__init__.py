"""Typed tables: Parquet, Arrow and data frames."""
