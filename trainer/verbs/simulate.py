"""The `simulate` verb: write a scenario's sales and the truth behind them."""

import logging
import os
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa
import pyarrow.parquet as pq

from trainer.data.formats.sources import local_path
from trainer.errors import InputError
from trainer.simulation.drawing import checked, stream
from trainer.simulation.scenarios import Scenario

logger = logging.getLogger(__name__)

_SALES, _TRUTH = "sales.parquet", "truth.parquet"
_MARK = {b"demand_trainer": b"simulated"}


def simulate(scenario: str | Scenario = "catalogue", *, output_dir: str | os.PathLike[str], seed: int = 42) -> Path:
    """Write `sales.parquet` and `truth.parquet` in `output_dir`, and return that folder.

    Neither file appears until both are whole.

    Args:
        scenario: A name or its options, such as `Catalogue(products=500)`.
        output_dir: An earlier simulation there is replaced; any other file of the same name is not.
        seed: The same seed gives the same sales.
    """
    scenario = checked(scenario, seed)
    folder = local_path(output_dir, "output_dir")
    try:
        for name in (_SALES, _TRUTH):
            if (folder / name).exists() and not _is_simulated(folder / name):
                raise InputError(f"{folder / name} is not from a simulation: move it, or choose another output_dir.")
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=folder, prefix=".simulate-") as staging:
            series = _write(scenario, seed, Path(staging))
            (folder / _TRUTH).unlink(missing_ok=True)  # so that new sales never stand beside an old truth
            for name in (_SALES, _TRUTH):
                Path(staging, name).replace(folder / name)
    except OSError as error:
        raise InputError(f"Cannot write in {folder} ({error.strerror or error}): choose another output_dir.") from error
    logger.info("Simulated %s series of the %s scenario in %s", f"{series:,}", scenario.name, folder / _SALES)
    return folder


def _is_simulated(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _MARK.items() <= (pq.read_schema(file).metadata or {}).items()
    except (OSError, pa.ArrowInvalid):
        return False


def _write(scenario: Scenario, seed: int, folder: Path) -> int:
    with (folder / _SALES).open("wb") as file, ExitStack() as stack:
        writer = None

        def append(rows: pa.Table) -> None:
            nonlocal writer
            if writer is None:
                writer = stack.enter_context(pq.ParquetWriter(file, rows.schema.with_metadata(_MARK)))
            writer.write_table(rows)

        truth = stream(scenario, seed, append)
    with (folder / _TRUTH).open("wb") as file:
        pq.write_table(truth.replace_schema_metadata(_MARK), file)
    return len(truth)
