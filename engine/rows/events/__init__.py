"""The quick path: a few events go straight to their numbers, by a plan made once for a design.

A plan accepts only the plain case: every column under its exact name, finite numbers, ISO dates and
known levels. For anything else it gives None, and the general reader, which defines what a row
means, reads the events or says what is wrong with them.
"""
