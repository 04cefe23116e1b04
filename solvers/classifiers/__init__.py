"""Classifiers that are not generalised linear models."""
