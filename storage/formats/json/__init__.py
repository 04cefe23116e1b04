"""JSON documents, lines and records."""
