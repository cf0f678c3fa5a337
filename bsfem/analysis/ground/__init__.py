"""The radially symmetric steady states of a ball."""
