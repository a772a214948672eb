"""The slope across a map. Under shared noise its two numbers hold much of the error, so they are kept apart."""

import numpy as np


class Planes:
    """Fits planes to the observed pixels of maps, weighted by the white-noise error `white`."""

    def __init__(self, white: np.ndarray) -> None:
        observed = white > 0
        self._weights = (white[observed].min() / np.where(observed, white, np.inf)) ** 2
        self._weights /= self._weights.sum()
        self._y, self._x = (
            np.arange(len(along)) - np.arange(len(along)) @ along
            for along in (self._weights.sum(axis=1), self._weights.sum(axis=0))
        )
        gram = [self._moments(self._y[:, np.newaxis]), self._moments(self._x)]
        self._inverse = np.linalg.pinv(gram, 1e-10)

    def _moments(self, image: np.ndarray) -> list[float]:
        weighted = self._weights * image
        return [self._y @ weighted.sum(axis=1), self._x @ weighted.sum(axis=0)]

    def of(self, image: np.ndarray) -> np.ndarray:
        """The best plane through an image, less its mean."""
        along_y, along_x = self._inverse @ self._moments(np.nan_to_num(image))
        return np.add.outer(along_y * self._y, along_x * self._x).astype(np.float32)
