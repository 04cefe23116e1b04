"""Reading rows, and keeping models on disk."""
