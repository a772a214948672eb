"""Arrays in, arrays out: pointing, bases, kernels and solvers. Nothing here knows the framework or a file."""
