"""The training loop, as a generator of states. Whoever drives it decides when to save, log or stop."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice
from typing import Any

import jax
import numpy as np
from flax import struct
from jax.sharding import Mesh

from trainer.array_types import Indices
from trainer.inference.arrays import Broadcast, Dimensions, Local, Marginals, Statistics, Tile
from trainer.inference.batching.buckets import EMPTY, Bucket
from trainer.inference.batching.padding import crop_marginals, crop_statistics, pad_broadcast
from trainer.inference.batching.placement import BY_STEP_AND_TILE, BY_TILE, EVERYWHERE, own_part, place
from trainer.inference.batching.samples import SHARES, WHOLE, Address, addresses_of, next_sample
from trainer.inference.device_step import CELLS_FOR_BARRIERS, make_join, make_reduction, make_step, no_statistics
from trainer.inference.problem import Problem
from trainer.inference.shared.step import Shared, broadcast, initial_shared, retreat, series_distance, shared_step

CELLS_AT_ONCE = 1 << 18  # of posteriors that the host gets together; for a CPU's block, the calls would cost most
MAX_FAILURES = 5  # epochs in a row whose statistics are not finite
PATIENCE = 50  # epochs that the fit waits for series that oscillate; see `visit`
SAMPLE_TOLERANCE, SAMPLE_PASSES = 0.05, 25  # a sample ends at either: its own chance error is a whole sd


class Progress(struct.PyTreeNode):
    epoch: int = 0  # whole epochs done
    cursor: int = 0  # blocks done in the current one
    step: int = 0
    sample: int = 0  # before the first epoch, the least of `SHARES` that is still to be fitted
    passes: int = 0  # over that sample
    failures: int = 0
    distance: float = np.inf  # of the last epoch from a fixed point, in posterior sds
    elbo: float = -np.inf  # given the hyperparameters and scales


class TrainState(struct.PyTreeNode):
    """All that a resume needs."""

    local: tuple[Local, ...]  # a bucket each: step x tile x series, sharded by tile
    statistics: Statistics  # each device's sums over the current epoch
    shared: Shared
    progress: Progress


@dataclass(frozen=True)
class Engine:
    problem: Problem
    mesh: Mesh
    buckets: tuple[Bucket, ...]
    blocks: Callable[[Sequence[Address]], Iterator[Tile]]  # yields the blocks at these addresses, placed on the mesh
    seed: int
    frozen: bool = False  # fit the series alone, leaving q(u) and the hyperparameters as they are
    room: Dimensions | None = None  # those of the devices' arrays, if they are rounded up
    keep: Callable[[Any], Any] = lambda step: step  # may find a step's compilations in a cache

    @property
    def addresses(self) -> list[Address]:
        return addresses_of(self.buckets)

    def start(self, shared: Shared | None = None, by_series: Local | None = None) -> TrainState:
        """A state at the start of an epoch. `by_series` has a row for every series; by default the fit starts cold."""
        size = self.problem.dimensions

        def laid_out(series: Indices) -> Local:
            if by_series is None:
                return Local.zeros(series.shape, size.columns, size.dynamics.n_scales)
            return jax.tree.map(
                lambda rows: np.insert(rows, len(rows), 0, axis=0)[series].astype(np.float32), by_series
            )

        local = place(tuple(laid_out(bucket.series) for bucket in self.buckets), self.mesh, BY_STEP_AND_TILE)
        progress = Progress(sample=WHOLE if shared else 0)
        return TrainState(local, self._no_statistics(), shared or initial_shared(self.problem), progress)

    def train(self, state: TrainState, tolerance: float, max_epochs: int) -> Iterator[TrainState]:
        """Yield after every step. The next step takes over a state's device buffers, so use it first."""
        while (progress := state.progress).distance > tolerance:
            if progress.epoch >= max_epochs or progress.failures >= MAX_FAILURES:
                return
            addresses = addresses_of(self.buckets, SHARES[self._sample(progress)])
            order = np.random.default_rng([self.seed, progress.epoch]).permutation(len(addresses))
            for _, _, visited in self._visit(state, [addresses[at] for at in order[progress.cursor :]]):
                progress = progress.replace(cursor=progress.cursor + 1, step=progress.step + 1)
                state = visited.replace(progress=progress)
                if progress.cursor == len(addresses):
                    state = self._finish_epoch(state)
                yield state

    def marginals(self, state: TrainState) -> Iterator[tuple[Indices, Marginals]]:
        """This process's series and their posteriors, in parts, from one more visit. The state is left intact."""
        local = place(own_part(state.local, BY_STEP_AND_TILE), self.mesh, BY_STEP_AND_TILE)
        scratch = state.replace(local=local, statistics=self._no_statistics())
        for bucket, visits in groupby(self._visit(scratch, self.addresses, last=True), lambda visit: visit[0][0]):
            of = self.buckets[bucket]
            count = max(1, CELLS_AT_ONCE // (of.series[0].size * max(of.cells, self.problem.dimensions.columns**2)))
            while blocks := [(row, marginals) for (_, row), marginals, _ in islice(visits, count)]:
                series = np.concatenate([of.series[row] for row, _ in blocks])
                real = series != EMPTY
                parts = [own_part(marginals, BY_TILE) for _, marginals in blocks]
                own = jax.tree.map(lambda *rows, real=real: np.concatenate(rows)[real], *parts)
                yield series[real], crop_marginals(own, self.problem.dimensions, self.room) if self.room else own

    def programs(self, warm: bool) -> Iterator[tuple[Any, tuple[Any, ...]]]:
        """The jitted functions that a fit in one process will call, each with the shapes of its arguments."""
        state = self.start()
        local, statistics, shared = _shapes((state.local, state.statistics, self._broadcast(state.shared)))
        for at, bucket in enumerate(self.buckets):
            (block,) = map(_shapes, self.blocks([(at, 0)]))
            yield self._step(bucket), (local[at], statistics, block, np.int32(0), shared)
            if warm or self._sample(state.progress) != WHOLE:
                yield self._join(bucket), (local[at], block, np.int32(0), shared)

    def _step(self, bucket: Bucket) -> Any:
        size, cells = self.problem.dimensions, bucket.series[0].size * bucket.cells // len(self.mesh.local_devices)
        return make_step(
            size.likelihood, size.dynamics, self.mesh, cells >= CELLS_FOR_BARRIERS * bucket.turns, bucket.turns
        )

    def _join(self, bucket: Bucket) -> Any:
        return make_join(self.problem.dimensions.likelihood, self.mesh, bucket.turns)

    def _broadcast(self, shared: Shared, late: bool = False, last: bool = False) -> Broadcast:
        sent = broadcast(self.problem, shared, late, last)
        return place(
            pad_broadcast(sent, self.problem.dimensions, self.room) if self.room else sent, self.mesh, EVERYWHERE
        )

    def _sample(self, progress: Progress) -> int:
        if progress.epoch:
            return WHOLE
        sizes, processes = self.problem.group_sizes, self.mesh.size // len(self.mesh.local_devices)
        return next_sample(self.buckets, progress.sample, int(sizes.sum()), len(sizes), processes)

    def _visit(
        self, state: TrainState, addresses: list[Address], last: bool = False
    ) -> Iterator[tuple[Address, Marginals, TrainState]]:
        steps = [self.keep(self._step(bucket)) for bucket in self.buckets]
        shared = self._broadcast(state.shared, late=state.progress.epoch >= PATIENCE, last=last)
        local, statistics = list(state.local), state.statistics
        joining = not (state.shared.starting or state.progress.epoch or state.progress.passes)
        joins = [self.keep(self._join(bucket)) for bucket in self.buckets]
        in_flight: list[Any] = []
        for (bucket, row), block in zip(addresses, self.blocks(addresses), strict=True):
            if joining:
                local[bucket] = joins[bucket](local[bucket], block, np.int32(row), shared)
            local[bucket], statistics, marginals = steps[bucket](
                local[bucket], statistics, block, np.int32(row), shared
            )
            in_flight.append(marginals.movement)
            if len(in_flight) > 2:  # dispatch may run ahead of the devices, but not so far as to pile up blocks
                in_flight.pop(0).block_until_ready()
            yield (bucket, row), marginals, state.replace(local=tuple(local), statistics=statistics)

    def _finish_epoch(self, state: TrainState) -> TrainState:
        totals = own_part(make_reduction(self.mesh)(state.statistics), EVERYWHERE)
        totals = crop_statistics(totals, self.problem.dimensions)
        jax.tree.map(lambda spent: spent.delete(), state.statistics)  # the shared step needs the room
        progress, sample = state.progress.replace(cursor=0), self._sample(state.progress)
        first = (progress.epoch if sample == WHOLE else progress.passes) == 0
        if all(np.isfinite(total).all() for total in jax.tree.leaves(totals.replace(elbo=None, movement=None))):
            if self.frozen:
                shared, distance = state.shared.replace(starting=np.array(False)), 0.0
            else:
                shared, distance = shared_step(self.problem, state.shared, totals, first)
            distance = float(np.max([distance, series_distance(totals)]))
            distance = np.inf if state.shared.starting else distance
            elbo = float(totals.elbo) - float(state.shared.divergence)
            progress = progress.replace(failures=0, distance=distance if np.isfinite(distance) else np.inf, elbo=elbo)
        else:
            shared, progress = retreat(state.shared), progress.replace(failures=progress.failures + 1, distance=np.inf)
        return TrainState(state.local, self._no_statistics(), shared, _counted(progress, sample))

    def _no_statistics(self) -> Statistics:
        return place(
            no_statistics(self.room or self.problem.dimensions, len(self.mesh.local_devices)), self.mesh, BY_TILE
        )


def _shapes(arrays: Any) -> Any:
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=array.sharding), arrays)


def _counted(progress: Progress, sample: int) -> Progress:
    """Passes over a sample are no epochs, and cannot end the fit."""
    if sample == WHOLE:
        return progress.replace(epoch=progress.epoch + 1)
    done = progress.distance <= SAMPLE_TOLERANCE or progress.passes + 1 >= SAMPLE_PASSES
    return progress.replace(sample=sample + done, passes=0 if done else progress.passes + 1, distance=np.inf)
