"""The papers' experiments. Each module with a `run` is one set of rows in the table."""
