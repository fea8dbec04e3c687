"""Case files, CSV books, HDF5 surfaces and checkpoints."""
