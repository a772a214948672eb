"""A destriper with a Gaussian prior on the baselines, whose variances are learnt by maximising the evidence.

fit.py              the whole fit, from timelines to timelines
posterior.py        the equations, and their solution under one prior; preconditioner.py speeds that up
prior.py            the prior, and how a fit updates it; destriper.py does the two by turns
common_modes.py     the drifts that detectors share
empty_sky.py        where the sky may be taken for zero; emission.py finds where it may not
sparse_products.py  the iteration's products and solves with sparse matrices
simulations.py      the simulated data that are fitted beside the real ones, and give the errors
"""
