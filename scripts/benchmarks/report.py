"""The size of a run's report and the time to build it: python -m scripts.benchmarks.report RUN [truth=FILE ...]"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from scripts.measure import TRAINER, check, timed
from trainer.reporting.listing import MAX_ROWS


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="a fit's output_dir")
    parser.add_argument("settings", nargs="*", help="further keys of report, such as truth=FILE")
    arguments = parser.parse_args()
    series = json.loads((arguments.run / "summary.json").read_text(encoding="utf-8"))["series"]
    with tempfile.TemporaryDirectory() as folder:
        usage = timed(*TRAINER, "report", f"run={arguments.run}", f"output_dir={folder}", *arguments.settings)
        page = Path(folder, "report.html").read_bytes()
    met = [
        check("series", series),
        check("page size, MB", len(page) / 1e6, high=10),
        check("whole command, s", usage.seconds, high=60),
        check("peak memory, GB", usage.peak_gb),
    ]
    if series > MAX_ROWS:
        met.append(check("tables that say they are a sample", page.count(f" of {series:,} rows: the ".encode()), low=1))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
