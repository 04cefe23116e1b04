"""Fits from stored sources: the plan, the passes, and where their tasks run."""
