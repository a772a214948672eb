"""Random numbers for each part of a simulation."""

from enum import IntEnum


class Stream(IntEnum):
    """Each part has a stream of its own, so that switching one off leaves the others as they were."""

    SKY, SOURCES, WHITE, PINK, OFFSET, LEG, COMMON, SUBARRAY, DRIFT, COMMON_PINK, GLITCH, JUMP, DEAD = range(13)
    SHIFT, JITTER, GAIN, SCAN_GAIN, COUPLING, SUBARRAY_PINK, LINE_PINK, LINE_JUMP = range(13, 21)
    DECAY, TONE, BURP, ATMOSPHERE, FEED_ATMOSPHERE = range(21, 26)
