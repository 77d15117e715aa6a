"""The markets' part of a fit's export. Each process leaves its sums in a file, and the first adds them up."""

from pathlib import Path

import pyarrow as pa

from trainer.inference.result import SharedPosterior
from trainer.models.observations import Observations
from trainer.posterior.markets import rivalry
from trainer.posterior.markets.estimate import estimate_rivalry, markets_table
from trainer.posterior.markets.sums import MarketLayout, MarketSums, sum_markets
from trainer.posterior.storage import files

SUMS = "market-sums-"


def write_market_sums(records: Path, part: int, observations: Observations, shared: SharedPosterior) -> None:
    """Beside this process's file of records."""
    if observations.model.elasticity is not None:
        sums = sum_markets(MarketLayout(observations), shared, records)
        files.write_arrays(records.with_name(f"{SUMS}{part:05d}.npz"), sums)


def write_markets(folder: Path, observations: Observations, shared: SharedPosterior) -> dict[str, list[pa.Table]]:
    """Replace the sums in `folder` by the estimates, and return their table if the model has one."""
    parts = sorted(path for path in folder.iterdir() if path.name.startswith(SUMS))
    if not parts:
        return {}
    layout = MarketLayout(observations)
    found = estimate_rivalry(layout, shared, MarketSums.of_all(map(files.read_arrays, parts)))
    files.write_arrays(folder / rivalry.FILE, found)
    for path in parts:
        path.unlink()
    return {"markets": [markets_table(layout, found)]}
