"""Reading and writing Zarr stores."""
