"""The training loop, as a generator of states. Whoever drives it decides when to save, log or stop."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from flax import struct
from jax.sharding import Mesh

from trainer.inference.arrays import Local, Marginals, Statistics, Tile
from trainer.inference.layout import EMPTY, Bucket, Integers
from trainer.inference.placement import BY_STEP_AND_TILE, BY_TILE, EVERYWHERE, own_part, place
from trainer.inference.problem import Problem
from trainer.inference.shared import Shared, broadcast, initial_shared, retreat, shared_step
from trainer.inference.step import make_reduction, make_step, no_statistics

MAX_FAILURES = 5  # epochs in a row whose statistics are not finite
Address = tuple[int, int]  # a block's bucket, and its row there


class Progress(struct.PyTreeNode):
    epoch: int = 0  # whole epochs done
    cursor: int = 0  # blocks done in the current one
    step: int = 0
    failures: int = 0
    distance: float = np.inf  # of the last epoch from a fixed point, in posterior sds
    elbo: float = -np.inf  # given the hyperparameters and dispersions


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

    @property
    def addresses(self) -> list[Address]:
        return [(at, row) for at, bucket in enumerate(self.buckets) for row in range(len(bucket.series))]

    def start(self, shared: Shared | None = None, by_series: Local | None = None) -> TrainState:
        """A state at the start of an epoch. `by_series` has a row for every series; by default the fit starts cold."""

        def laid_out(series: Integers) -> Local:
            if by_series is None:
                return Local.zeros(series.shape, self.problem.dimensions.columns)
            return jax.tree.map(
                lambda rows: np.insert(rows, len(rows), 0, axis=0)[series].astype(np.float32), by_series
            )

        local = place(tuple(laid_out(bucket.series) for bucket in self.buckets), self.mesh, BY_STEP_AND_TILE)
        return TrainState(local, self._no_statistics(), shared or initial_shared(self.problem), Progress())

    def train(self, state: TrainState, tolerance: float, max_epochs: int) -> Iterator[TrainState]:
        """Yield after every step. The next step takes over a state's device buffers, so use it first."""
        while (progress := state.progress).distance > tolerance:
            if progress.epoch >= max_epochs or progress.failures >= MAX_FAILURES:
                return
            addresses = self.addresses
            order = np.random.default_rng([self.seed, progress.epoch]).permutation(len(addresses))
            for _, _, visited in self._visit(state, [addresses[at] for at in order[progress.cursor :]]):
                progress = progress.replace(cursor=progress.cursor + 1, step=progress.step + 1)
                state = visited.replace(progress=progress)
                if progress.cursor == len(addresses):
                    state = self._finish_epoch(state)
                yield state

    def marginals(self, state: TrainState) -> Iterator[tuple[Integers, Marginals]]:
        """This process's series and their posteriors, block by block, from one more visit. The state is left intact."""
        local = place(own_part(state.local, BY_STEP_AND_TILE), self.mesh, BY_STEP_AND_TILE)
        scratch = state.replace(local=local, statistics=self._no_statistics())
        for (bucket, row), marginals, _ in self._visit(scratch, self.addresses):
            series = self.buckets[bucket].series[row]
            real = series != EMPTY
            yield series[real], jax.tree.map(lambda rows, real=real: rows[real], own_part(marginals, BY_TILE))

    def _visit(self, state: TrainState, addresses: list[Address]) -> Iterator[tuple[Address, Marginals, TrainState]]:
        step = make_step(self.problem.dimensions.likelihood, self.problem.dimensions.columns, self.mesh)
        shared = place(broadcast(self.problem, state.shared), self.mesh, EVERYWHERE)
        local, statistics = list(state.local), state.statistics
        in_flight: list[Any] = []
        for (bucket, row), block in zip(addresses, self.blocks(addresses), strict=True):
            local[bucket], statistics, marginals = step(local[bucket], statistics, block, np.int32(row), shared)
            in_flight.append(marginals.movement)
            if len(in_flight) > 2:  # dispatch may run ahead of the devices, but not so far as to pile up blocks
                in_flight.pop(0).block_until_ready()
            yield (bucket, row), marginals, state.replace(local=tuple(local), statistics=statistics)

    def _finish_epoch(self, state: TrainState) -> TrainState:
        totals = own_part(make_reduction(self.mesh)(state.statistics), EVERYWHERE)
        progress = state.progress.replace(epoch=state.progress.epoch + 1, cursor=0)
        if all(np.isfinite(total).all() for total in jax.tree.leaves(totals.replace(elbo=None, movement=None))):
            if self.frozen:
                shared, distance = state.shared.replace(starting=np.array(False)), 0.0
            else:
                shared, distance = shared_step(self.problem, state.shared, totals, first=progress.epoch == 1)
            distance = float(np.max([distance, (totals.movement.max() / totals.series) ** 0.25]))
            distance = np.inf if state.shared.starting else distance
            elbo = float(totals.elbo) - float(state.shared.divergence)
            progress = progress.replace(failures=0, distance=distance if np.isfinite(distance) else np.inf, elbo=elbo)
        else:
            shared, progress = retreat(state.shared), progress.replace(failures=progress.failures + 1, distance=np.inf)
        return TrainState(state.local, self._no_statistics(), shared, progress)

    def _no_statistics(self) -> Statistics:
        return place(no_statistics(self.problem.dimensions, len(self.mesh.local_devices)), self.mesh, BY_TILE)
