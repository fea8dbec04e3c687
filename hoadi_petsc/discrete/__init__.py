"""Meshes, stencil weights, compact coefficients, smoothing and the time schedule. NumPy only."""
