"""The benchmark problems in other codes. Each runs under its own Python, and prints a last line of JSON."""
