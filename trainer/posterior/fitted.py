"""A run's model and posterior. Each part is read when it is first used."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from trainer.array_types import Floats, Indices, Records
from trainer.config import ModelConfig, ReadOptions
from trainer.data.arrow import table_of, take, whole
from trainer.data.hierarchy import Tree, build_tree
from trainer.data.ids import KeyIndex
from trainer.data.schema import Schema
from trainer.errors import InputError
from trainer.inference.result import SharedPosterior
from trainer.models.declarations import build_model
from trainer.models.model import Model
from trainer.models.pricing.breaks import Breaks
from trainer.models.pricing.rivals import RivalPrices
from trainer.models.prior import Prior, build_prior
from trainer.posterior.markets import rivalry
from trainer.posterior.storage import files
from trainer.posterior.storage.data_summary import DataSummary
from trainer.posterior.storage.states import PATHS, Joint, Nearest, joint_of, nearest, path_dtype, read_paths


def names_of(model: Model) -> dict[str, list[str]]:
    """What the positions in a run's arrays mean. The run records it, so that they can never be misread in silence."""
    return {"columns": list(model.columns), "hyperparameters": list(build_prior(model).hyper_names)}


def model_config(manifest: dict[str, Any]) -> ModelConfig:
    """Terms that did not exist when a run was written are off."""
    off: dict[str, Any] = dict.fromkeys(("shocks", "outliers", "promotions", "elasticity_drift"), False) | {"chain": []}
    return ModelConfig(**off | manifest["identity"]["model"])


@dataclass(frozen=True)
class Fitted:
    folder: Path
    manifest: dict[str, Any]

    @cached_property
    def schema(self) -> Schema:
        return Schema.from_json(json.dumps(self.manifest["schema"]))

    @cached_property
    def reading(self) -> ReadOptions:
        """How the fit read its table."""
        return ReadOptions(**self.manifest["reading"])

    @cached_property
    def model(self) -> Model:
        model = build_model(model_config(self.manifest), self.schema)
        if names_of(model) != self.manifest["names"]:
            raise InputError(
                f"The arrays in {self.folder} do not belong to the model that its run describes. Fit again."
            )
        return model

    @cached_property
    def prior(self) -> Prior:
        return build_prior(self.model)

    @cached_property
    def series(self) -> pa.Table:
        """Ids, hierarchy and market columns. A series' index is its row here."""
        return self._table("series") if (self.folder / "series.parquet").exists() else table_of({}, 1)

    @cached_property
    def index(self) -> KeyIndex:
        """Finds series by their ids."""
        return KeyIndex(self.series, self.schema.columns.series)

    def with_label(self, table: pa.Table) -> pa.Table:
        """A table that has the ids, with their series' label after them. It is empty for an unknown series."""
        ids, label = self.schema.columns.series, self.schema.columns.label
        if label is None or label in table.column_names:
            return table
        after = 1 + max(map(table.column_names.index, ids), default=-1)
        return table.add_column(after, label, take(whole(self.series[label]), self.index.match(table)))

    @cached_property
    def customers(self) -> pa.Table | None:
        return self._table("customers") if self.schema.calendar is None else None

    @cached_property
    def tree(self) -> Tree:
        return build_tree(self.series, list(self.model.levels))

    @cached_property
    def shared(self) -> SharedPosterior:
        return files.read_shared(self.folder / "shared.npz")

    @cached_property
    def data_summary(self) -> DataSummary:
        return files.read_summary(self.folder / "digest.npz")

    @cached_property
    def rivals(self) -> RivalPrices | None:
        path = self.folder / "rivals.npz"
        return RivalPrices(**files.read_arrays(path)) if path.exists() else None

    @cached_property
    def breaks(self) -> Breaks | None:
        path = self.folder / "breaks.npz"
        return Breaks(**files.read_arrays(path)) if path.exists() else None

    @property
    def crossing_levels(self) -> list[list[str]]:
        """The user's levels that cut across a chain's products, such as regions, each after the levels above it."""
        hierarchy = self.schema.columns.hierarchy if self.model.config.chain else []
        return [hierarchy[: at + 1] for at, name in enumerate(hierarchy) if name not in self.model.levels]

    @property
    def market_names(self) -> list[str]:
        """The columns that tell markets apart."""
        return list(self.schema.markets or self.model.levels)

    @cached_property
    def rivalry(self) -> rivalry.Rivalry | None:
        """None for a model without elasticities, and for a run of the first format."""
        path = self.folder / rivalry.FILE
        return rivalry.Rivalry(**files.read_arrays(path)) if path.exists() else None

    def records(self, series: Indices, fields: list[str] | None = None) -> Records:
        """The records of these series, or only some of their fields."""
        part, row = self._addresses[:, series]
        dtype = self._parts[0].dtype
        found = np.empty(len(part), dtype if fields is None else [(name, dtype[name]) for name in fields])
        for at in np.unique(part):
            found[part == at] = (self._parts[at] if fields is None else self._parts[at][fields])[row[part == at]]
        return found

    def scales(self, series: Indices) -> tuple[Floats, Floats]:
        """The mean and sd of these series' scales; see `Dynamics`."""
        names = ["scale_mean", "scale_sd"] if self.model.dynamics else ["dispersion_mean", "dispersion_sd"]
        records, shape = self.records(series, names), (len(series), self.model.dynamics.n_scales)
        return records[names[0]].reshape(shape), records[names[1]].reshape(shape)

    def joint(self, series: Indices) -> Joint:
        """These series' coefficients, followed by their last states if the model has any."""
        names = ["mean", "covariance", "loading"]
        return joint_of(self.records(series, names + [f"state_{name}" for name in names if self.model.dynamics.states]))

    def states(self, series: Indices, slot: Indices) -> Nearest:
        """For rows in any order, the states in their series' nearest fitted row."""
        series, owner = np.unique(series, return_inverse=True)
        where = self.records(series, ["path_start", "path_rows"])
        part, dtype = self._addresses[0, series], path_dtype(self.model, self.schema)
        found = np.empty(where["path_rows"].sum(), dtype)
        for at in np.unique(part):
            found[np.repeat(part == at, where["path_rows"])] = read_paths(
                self.folder / PATHS.format(at), dtype, where[part == at]
            )
        return nearest(found, where["path_rows"], owner, slot, self.model.dynamics)

    @cached_property
    def _parts(self) -> list[Records]:
        return [
            np.load(path, mmap_mode="r") for path in sorted(self.folder.iterdir()) if path.name.startswith("series-")
        ]

    @cached_property
    def _addresses(self) -> NDArray[np.int32]:
        addresses = np.zeros((2, self.series.num_rows), np.int32)
        for at, part in enumerate(self._parts):
            addresses[0, part["index"]], addresses[1, part["index"]] = at, np.arange(len(part))
        return addresses

    def _table(self, name: str) -> pa.Table:
        with pa.OSFile(str(self.folder / f"{name}.parquet")) as file:
            return pq.ParquetFile(file).read()
