"""SIGKILL at random moments of a fit, on a plain folder and on a fake bucket. It needs Linux and a C compiler.

python -m scripts.benchmarks.kills [--kills 100] [--seed 0]
"""

import argparse
import collections
import logging
import multiprocessing
import os
import random
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from tqdm import tqdm

import trainer
from scripts.measure import check, finish
from trainer.simulation.scenarios import Catalogue

FORKS = multiprocessing.get_context("forkserver")  # its children start with the imports done, which write nothing
EARLY_SHARE = 0.15  # of kills are timed from the start; the rest from the first write of a checkpoint or a result


def fit(sales: Path, folder: Path) -> None:
    """Saving at every step makes most kills in training land in a save."""
    logging.disable(logging.WARNING)
    tqdm.set_lock(threading.RLock())  # its default is a semaphore, which a kill would leak
    trainer.fit(
        sales,
        output_dir=folder,
        inference=trainer.InferenceConfig(batch_size=100, max_epochs=6),
        checkpoint=trainer.CheckpointConfig(every_steps=1),
        cluster=trainer.ClusterConfig(cpu_devices=2),
    )


def saved_step(folder: Path) -> int:
    steps = (path.parent.name for path in folder.glob("checkpoints/*/commit_success.txt"))
    return max((int(step) for step in steps if step.isdigit()), default=0)


def unfinished_saves(folder: Path) -> set[Path]:
    steps = folder.glob("checkpoints/[0-9]*")
    return {step for step in steps if not (step.name.isdigit() and (step / "commit_success.txt").exists())}


def run(sales: Path, folder: Path, delay: float | None = None, from_start: bool = False) -> tuple[bool, float, float]:
    """Whether the fit was killed, and its seconds before and after it began to write."""
    process, earlier = FORKS.Process(target=fit, args=(sales, folder)), unfinished_saves(folder)
    stale, started = (folder / ".staging" / "posterior").exists(), time.monotonic()
    process.start()
    while process.is_alive() and not from_start:
        exporting = (folder / ".staging" / "posterior").exists()
        stale, earlier = stale and exporting, earlier & (saves := unfinished_saves(folder))
        if saves - earlier or (exporting and not stale):
            break
        time.sleep(0.002)
    writing = time.monotonic()
    process.join(delay)
    process.kill()
    process.join()
    if (process.exitcode or 0) > 0:
        raise SystemExit(f"The fit in {folder} failed.")
    return process.exitcode != 0, writing - started, time.monotonic() - writing


def tables(folder: Path) -> dict[str, bytes] | None:
    """The bytes of every table, if the folder opens as a finished run."""
    try:
        trainer.open_run(folder)
    except trainer.InputError:
        return None
    return {path.name: path.read_bytes() for path in (folder / "tables").iterdir()}


def kill_often(sales: Path, folder: Path, whole: Path, kills: int, rng: random.Random) -> None:
    """A finished fit is run again over its own results, or deleted so that the next starts from nothing."""
    expected, (_, starting, working) = tables(whole), run(sales, folder)
    exporting, last = trainer.open_run(folder).summary["seconds"]["export"], saved_step(folder)
    landed: collections.Counter[str] = collections.Counter()
    lost, wrong, finished = 0, 0, 0
    while landed.total() < kills:
        if tables(folder) is not None and rng.random() < 0.5:
            shutil.rmtree(folder)
        before, early = saved_step(folder), rng.random() < EARLY_SHARE
        span = starting if early else 1.2 * exporting if before == last else working
        if run(sales, folder, rng.uniform(0, span), early)[0]:
            saving, staged = unfinished_saves(folder), (folder / ".staging" / "posterior").exists()
            landed["starting" if early else "saving" if saving else "exporting" if staged else "elsewhere"] += 1
        else:
            finished += 1
            summary = trainer.open_run(folder).summary
            lost += summary["resumed_from_step"] != before
        lost += saved_step(folder) < before
        wrong += tables(folder) not in (None, expected)
    before = saved_step(folder)
    run(sales, folder)
    lost += trainer.open_run(folder).summary["resumed_from_step"] != before
    print(f"{folder.parent.name}: {kills} kills, {dict(landed)}; {finished + 1} fits ran to their end")
    check("  restarts that lost a whole checkpoint", lost, high=0)
    check("  times that the folder opened with other tables", wrong + (tables(folder) != expected), high=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=100, help="on each kind of folder")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name).resolve()
        library, source = scratch / "fake_bucket.so", Path(__file__).parents[1] / "fake_bucket.c"
        subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
        os.environ.update(LD_PRELOAD=str(library), FAKE_BUCKET=str(scratch / "bucket"))
        (scratch / "bucket").mkdir()
        probe = "import os; os.rename(*[os.environ['FAKE_BUCKET']] * 2)"
        if b"not implemented" not in subprocess.run([sys.executable, "-c", probe], capture_output=True).stderr:
            sys.exit("The fake bucket has no effect on this system.")
        FORKS.set_forkserver_preload(["trainer.verbs.fit", "trainer.runtime.checkpoints", "scripts.measure"])
        sales = trainer.simulate(Catalogue(products=200, periods=52, min_units=0), output_dir=scratch) / "sales.parquet"
        run(sales, scratch / "whole")
        for kind in ("folder", "bucket"):
            kill_often(sales, scratch / kind / "run", scratch / "whole", options.kills, random.Random(options.seed))
    finish()


if __name__ == "__main__":
    main()
