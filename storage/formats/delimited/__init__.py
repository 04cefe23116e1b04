"""Tables laid out for people: CSV, TSV and spreadsheets."""
