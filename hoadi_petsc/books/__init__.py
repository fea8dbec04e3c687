"""Pricing a book: its rows as problems, their results, and the file that keeps them."""
