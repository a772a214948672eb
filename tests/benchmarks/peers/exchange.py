"""How a peer's driver gets its problem and hands back its map: python DRIVER IN.npz OUT.npz TOLERANCE [MODE]."""

import sys
from types import SimpleNamespace

import numpy as np


def problem():
    """`signal` and `pixel` (-1 where flagged) as (timelines, samples), `pixels`, `order`, and the noise for GLS."""
    with np.load(sys.argv[1]) as file:
        parts = {name: values if values.ndim else values.item() for name, values in file.items()}
    return SimpleNamespace(**parts, tolerance=float(sys.argv[3]), mode="".join(sys.argv[4:]))


def answer(image, seconds):
    np.savez(sys.argv[2], image=image, seconds=seconds)


def legendre(samples, order):
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, samples), order)
