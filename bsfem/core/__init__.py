"""What every discretisation offers, and what the algorithms on it share."""
