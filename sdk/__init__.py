"""Streaming and out-of-core regression."""
