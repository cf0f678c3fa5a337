"""Studies that set simulations beside the theory."""
