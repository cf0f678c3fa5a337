"""A model with its geometry and run settings, and the files that hold them."""
