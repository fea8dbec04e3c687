"""The Hundsdorfer-Verwer march, refinement to a tolerance, and the entry points."""
