"""Data that does not compress, at no cost to the client that writes it."""

import os

# Many times what a filesystem compresses as a unit, and small enough for the processor's cache.
NOISE_BYTES = 2 << 20


class Noise:
    """Successive parts of a random buffer.

    One small buffer would not do, since twillfs compresses consecutive writes together, even
    those to different files. For the same reason, each client process needs its own `Noise`.
    """

    def __init__(self) -> None:
        self._buffer = memoryview(os.urandom(NOISE_BYTES))
        self._position = 0

    def take(self, length: int) -> memoryview:
        start = self._position if self._position + length <= NOISE_BYTES else 0
        self._position = start + length
        return self._buffer[start : start + length]

    def numbered(self, number: int, length: int) -> memoryview:
        """The same part whenever it is asked for, so that a reader can check it."""
        start = number % (NOISE_BYTES // length) * length
        return self._buffer[start : start + length]


NOISE = Noise()
