"""Who does the work: one process, or MPI ranks that each hold a slab of y."""
