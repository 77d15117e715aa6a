"""The growing random samples of series on which a large fit settles its shared parameters before its first epoch.

Tiles are dealt to blocks at random, so the first blocks of each bucket are a sample, and each holds the one before.
"""

import math
from collections.abc import Sequence

from trainer.inference.batching.buckets import Bucket

Address = tuple[int, int]  # a block's bucket, and its row there
SHARES = (0.001, 0.01, 0.1, 1.0)
WHOLE = len(SHARES) - 1  # the place of all series
LARGEST_SHARE = 0.2  # of the blocks: passes over more cost what they save
FEWEST_SERIES = 64  # fewer say too little of the spreads
FEWEST_CELLS = 100_000  # with fewer, the epochs that are saved take less time than compiling `join`
TILES_A_GROUP = 1  # a sample that misses most groups leaves their means and effects to be found afresh


def addresses_of(buckets: Sequence[Bucket], share: float = 1.0) -> list[Address]:
    return [(at, row) for at, bucket in enumerate(buckets) for row in range(math.ceil(share * bucket.steps))]


def next_sample(buckets: Sequence[Bucket], first: int, series: int, groups: int, processes: int) -> int:
    """The place in `SHARES` of the smallest useful sample from `first` on. Every process finds the same."""
    cells = processes * sum(bucket.steps * bucket.series[0].size * bucket.cells for bucket in buckets)
    for at, share in enumerate(SHARES[first:WHOLE], first):
        addresses = addresses_of(buckets, share)
        tiles = processes * sum(buckets[bucket].group.shape[1] for bucket, _ in addresses)
        small = len(addresses) <= LARGEST_SHARE * len(addresses_of(buckets))
        enough = share * series >= FEWEST_SERIES and share * cells >= FEWEST_CELLS
        if small and enough and tiles >= TILES_A_GROUP * groups:
            return at
    return WHOLE
