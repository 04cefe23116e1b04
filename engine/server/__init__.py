"""A server's state: its models and jobs, committed before they are shown."""
