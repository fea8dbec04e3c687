"""The entry points, and what a run needs whatever it solves: checkpoints, progress and signals."""
