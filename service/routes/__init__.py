"""The routes of the API, under /v1."""
