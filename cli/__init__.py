"""The `rowfit` command."""
