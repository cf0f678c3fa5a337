"""Newton's methods for steady states."""
