"""A book of options: from a table to problems, and from their results back to a table."""
