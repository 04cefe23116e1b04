"""The batch type and the exception tree."""
