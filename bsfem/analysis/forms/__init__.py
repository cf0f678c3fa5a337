"""Normal forms: the reduction to them, and their branches."""
