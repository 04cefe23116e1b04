"""Generalised linear models, by Gauss-Newton on a stream and Newton on full passes."""
