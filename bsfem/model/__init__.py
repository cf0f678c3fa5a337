"""The equations as immutable symbolic data."""
