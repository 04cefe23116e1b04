"""What rowfit itself stores: the data folder and the model file."""
