"""Blocks stay on the devices while they fit the budget. The rest stream from a cache on disk."""

import tempfile
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np
from jax.sharding import Mesh

from trainer.inference.arrays import Tile
from trainer.inference.batching.placement import BY_TILE, place
from trainer.inference.batching.samples import Address

PREFETCH = 3


@dataclass(frozen=True)
class _OnDisk:
    offset: int
    shapes: Any  # a Tile of ShapeDtypeStructs


class BlockStore:
    def __init__(self, mesh: Mesh, budget: int, cache_dir: Path | None) -> None:
        self._mesh, self._room, self._cache_dir = mesh, budget, cache_dir
        self._blocks: dict[Address, Tile | _OnDisk] = {}
        self._file: IO[bytes] | None = None
        self.streamed_bytes = 0

    def add(self, bucket: int, blocks: Iterable[Tile]) -> None:
        for row, block in enumerate(blocks):
            self._room -= sum(leaf.nbytes for leaf in jax.tree.leaves(block))
            self._blocks[bucket, row] = place(block, self._mesh, BY_TILE) if self._room >= 0 else self._spill(block)

    def fetch(self, addresses: Sequence[Address]) -> Iterator[Tile]:
        """The blocks in order, with the next few being read meanwhile."""
        if self._file is None:
            yield from map(self._load, addresses)
            return
        with ThreadPoolExecutor(1) as reader:
            queue: deque[Future[Tile]] = deque()
            for address in addresses:
                queue.append(reader.submit(self._load, address))
                if len(queue) > PREFETCH:
                    yield queue.popleft().result()
            yield from (future.result() for future in queue)

    def close(self) -> None:
        self._blocks.clear()
        if self._file is not None:
            self._file.close()

    def _spill(self, block: Tile) -> _OnDisk:
        if self._file is None:
            # The file has no name, so not even SIGKILL leaves it behind.
            self._file = tempfile.TemporaryFile(dir=self._cache_dir)  # noqa: SIM115
        offset = self.streamed_bytes
        for leaf in jax.tree.leaves(block):
            self.streamed_bytes += self._file.write(leaf.tobytes())
        self._file.flush()
        return _OnDisk(offset, jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), block))

    def _load(self, address: Address) -> Tile:
        block = self._blocks[address]
        if isinstance(block, Tile):
            return block
        file = self._file
        assert file is not None
        file.seek(block.offset)

        def read(leaf: jax.ShapeDtypeStruct) -> Any:
            return np.frombuffer(file.read(leaf.size * leaf.dtype.itemsize), leaf.dtype).reshape(leaf.shape)

        return place(jax.tree.map(read, block.shapes), self._mesh, BY_TILE)
