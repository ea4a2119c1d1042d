"""Arrays and statistics, with no compiled code."""
