"""Store a small run of each model in the current format, for later releases to open: python -m scripts.store_runs

Run it once, when FORMAT_VERSION changes. It never replaces an archive.
"""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

import pyarrow.parquet as pq

import trainer
from trainer.posterior.run import FORMAT_VERSION
from trainer.simulation import draw
from trainer.simulation.scenarios import Chain, Daily, Offers, Stores

ARCHIVE = Path(__file__).parents[1] / "tests" / "stored_runs" / f"format-{FORMAT_VERSION}.tar.gz"
FITS = {
    "elasticity": (Chain(products=8, categories=2, periods=20, cross_elasticity=0.5), {"market": ["market"]}),
    "store": (Stores(products=3, categories=1, periods=40), {"covariates": ["promotion"]}),
    "local_level": (Daily(products=1, categories=1, periods=60), {}),
    "purchase": (Offers(products=4, customers=20, offers=200, price_variation=0.3), {}),
}


def main() -> None:
    if ARCHIVE.exists():
        sys.exit(f"{ARCHIVE.name} exists, and must stay as its release wrote it.")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for model, (scenario, columns) in FITS.items():
            Path(model).mkdir()
            pq.write_table(draw(scenario)[0], sales := f"{model}/sales.parquet")
            run = trainer.fit(sales, output_dir=f"{model}/run", model=model, columns=trainer.Columns(**columns))
            trainer.predict(run, sales, output_dir=model)
        for marker in Path().rglob("commit_success.txt"):
            marker.write_text("")  # Orbax notes the scratch folder's path there
        shutil.make_archive(str(ARCHIVE).removesuffix(".tar.gz"), "gztar")


if __name__ == "__main__":
    main()
