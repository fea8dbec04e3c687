"""What the package stores and reads back: surfaces, checkpoints and scaling records."""
