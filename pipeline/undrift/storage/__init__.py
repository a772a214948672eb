"""HDF5 files, scratch arrays and atomic writes."""
