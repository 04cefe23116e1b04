"""Accumulators for runs of consecutive rows, and the checked errors that they give."""
