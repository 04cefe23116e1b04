"""Sources that are looked at again and again, for what is new in them."""
