"""Sources that grow: what a model has read of them, and what is new."""
