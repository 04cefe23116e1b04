"""From the named columns of a table to features, targets and sides."""
