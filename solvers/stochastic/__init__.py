"""Methods that step on mini-batches or on sketches of them."""
