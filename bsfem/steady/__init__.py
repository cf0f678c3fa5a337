"""Steady states of the discretised model on any cell: their growth rates, and their branches."""
