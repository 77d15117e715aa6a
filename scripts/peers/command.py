"""The command line, input and output that the peers share: `python -m scripts.peers.NAME SALES OUT`."""

import argparse
import os
import sys
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import ArrayLike, NDArray

OUT_OF_TIME_EXIT_CODE = 124


class Sales(NamedTuple):
    """A simulated sales table, with ids numbered from 0."""

    product_ids: NDArray  # one a product, as the file spells them
    category: NDArray  # one a product
    product: NDArray  # this and the rest: one a row
    category_period: NDArray
    log_price: NDArray
    units: NDArray

    def product_mean(self, values: NDArray) -> NDArray:
        return np.bincount(self.product, values) / np.bincount(self.product)

    def centred(self) -> "Sales":
        """With each product's average taken from its log price."""
        return self._replace(log_price=self.log_price - self.product_mean(self.log_price)[self.product])


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sales", type=Path, help="a sales.parquet written by `simulate`")
    parser.add_argument("out", type=Path, help="the Parquet file of product, elasticity and elasticity_sd to write")
    parser.add_argument("--limit", type=float, default=1_800.0, metavar="SECONDS", help="default: %(default)s")
    return parser


def give_up_after(seconds: float) -> None:
    """Exit without an answer when time is up, even from inside compiled code."""

    def give_up() -> None:
        print(f"No answer within {seconds:g} s.", file=sys.stderr, flush=True)
        os._exit(OUT_OF_TIME_EXIT_CODE)

    timer = threading.Timer(seconds, give_up)
    timer.daemon = True
    timer.start()


def read_sales(path: Path, products: int | None = None) -> Sales:
    """The rows of the first `products` products, or of all."""
    with path.open("rb") as file:
        table = pq.read_table(file)
    if products is not None:
        ids = table["product"].to_numpy()
        table = table.filter(np.isin(ids, np.unique(ids)[:products]))
    product_ids, first_row, product = np.unique(table["product"].to_numpy(), return_index=True, return_inverse=True)
    _, category = np.unique(table["category"].to_numpy()[first_row], return_inverse=True)
    periods, period = np.unique(table["time_period"].to_numpy(), return_inverse=True)
    _, category_period = np.unique(category[product] * len(periods) + period, return_inverse=True)
    log_price, units = np.log(table["price"].to_numpy()), table["units_sold"].to_numpy()
    return Sales(product_ids, category, product, category_period, log_price, units)


def write_estimates(path: Path, sales: Sales, elasticity: ArrayLike, sd: ArrayLike) -> None:
    columns = {"elasticity": np.asarray(elasticity, float), "elasticity_sd": np.asarray(sd, float)}
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        pq.write_table(pa.table({"product": sales.product_ids} | columns), file)
