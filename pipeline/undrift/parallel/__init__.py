"""Where steps run: the threads, the memory and the MPI ranks that they may use."""
