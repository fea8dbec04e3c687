"""Convergence, stability and scaling studies, and their plots."""
