"""Whole operations, as the command line and Python offer them."""
