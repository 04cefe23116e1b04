"""Feeds: sources that are polled for new rows."""
