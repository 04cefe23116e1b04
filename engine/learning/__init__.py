"""The model, how it learns, and how it is stored."""
