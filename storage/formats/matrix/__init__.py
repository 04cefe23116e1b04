"""Matrices without column names: npy, Matrix Market and LIBSVM."""
