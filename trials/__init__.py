"""Random problems whose answers do not come from bsfem, and a count of how its runs fare on them."""
