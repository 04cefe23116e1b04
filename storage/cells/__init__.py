"""From the cells of any format to numbers and labels."""
