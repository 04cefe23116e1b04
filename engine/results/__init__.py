"""What a model answers: estimates, summaries, predictions and warnings."""
