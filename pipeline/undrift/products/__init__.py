"""What steps take and return, in memory or backed by HDF5."""
