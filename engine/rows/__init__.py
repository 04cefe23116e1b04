"""From sources and bodies to checked, encoded batches."""
