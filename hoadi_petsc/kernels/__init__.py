"""Compiled loops over plain arrays, indexed [variance, x]."""
