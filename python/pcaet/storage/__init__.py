"""What lies below the file formats and the solver: paths, whole writes, HDF5 and checkpoints."""
