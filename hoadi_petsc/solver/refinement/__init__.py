"""Reaching a tolerance: a sequence of levels, its limit, and the error of that limit."""
