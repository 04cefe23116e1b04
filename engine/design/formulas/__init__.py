"""The formula language: its syntax, its variables, and the products that it expands to."""
