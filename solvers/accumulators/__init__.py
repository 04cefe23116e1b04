"""What is summed over rows. An accumulator knows nothing of estimates or of their errors."""
