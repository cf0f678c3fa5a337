"""Readers of mesh files. Each gives points and blocks of cells, and drops nothing without a word."""
