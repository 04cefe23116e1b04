"""What every layer shares: the batch, coded matrices, stored values and the exception tree."""
