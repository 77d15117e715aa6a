"""Running the chains, a few iterations at a time, so that whoever drives them can report and be interrupted."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from trainer.inference.device_step import cpu_options
from trainer.inference.nuts.transport import State, Transport

AXIS = "chain"
CHUNK = 5  # iterations between reports
TARGET_ACCEPTANCE = 0.85
# With few series the spread of their scales is wide, and steps must be short for the cliff in a state's likelihood.
FEW_SERIES, CAREFUL_ACCEPTANCE = 5, 0.97
MAX_TREE_DEPTH = 8
START_JITTER = 1.5  # starts are uniform within this many approximate posterior sds
# Higher than any real one, so the first warm-up step leaves the start. Its true energy would cost a second compilation.
START_ENERGY = 1e12


class Iterations(NamedTuple):
    """Arrays that begin chain x iteration."""

    state: State
    diverged: Any
    leapfrogs: Any


def run_chains(transport: Transport, chains: int, warmup: int, draws: int, seed: int) -> Iterator[Iterations]:
    """Yield until there are at least `warmup + draws` iterations. Needs 64-bit JAX; runs on the CPU's devices."""
    devices = jax.local_devices(backend="cpu")
    count = max(count for count in range(1, len(devices) + 1) if chains % count == 0)
    mesh, by_chain = Mesh(np.array(devices[:count]), (AXIS,)), PartitionSpec(AXIS)
    initialise, transition = hmc(transport.potential, algo="NUTS")
    careful = bool(transport.program.model.dynamics) and len(transport.program.data.group) <= FEW_SERIES

    def begin(start: tuple[Array, Array]) -> Any:
        return initialise(
            ParamInfo(start[0], jnp.array(START_ENERGY), jnp.zeros_like(start[0])),
            warmup,
            step_size=0.1,
            target_accept_prob=CAREFUL_ACCEPTANCE if careful else TARGET_ACCEPTANCE,
            max_tree_depth=MAX_TREE_DEPTH,
            trajectory_length=None,
            rng_key=start[1],
        )

    def iterate(chain: Any, _: None) -> tuple[Any, Iterations]:
        chain = transition(chain)
        return chain, Iterations(transport(chain.z)[1], chain.diverging, chain.num_steps)

    def for_each_chain(function: Any) -> Any:
        def own(chains: Any) -> Any:
            return lax.map(function, chains)

        sharded = jax.shard_map(own, mesh=mesh, in_specs=(by_chain,), out_specs=by_chain, check_vma=False)
        return jax.jit(sharded, compiler_options=cpu_options())

    rng = np.random.default_rng(seed)
    starts = rng.uniform(-START_JITTER, START_JITTER, (chains, transport.size))
    keys = rng.integers(2**32, size=(chains, 2), dtype=np.uint32)
    states = for_each_chain(begin)(jax.device_put((starts, keys), NamedSharding(mesh, by_chain)))
    advance = for_each_chain(lambda chain: lax.scan(iterate, chain, length=CHUNK))
    for _ in range(0, warmup + draws, CHUNK):
        states, iterations = advance(states)
        yield jax.device_get(iterations)
