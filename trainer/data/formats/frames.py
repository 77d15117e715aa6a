"""Giving a result back as the kind of table that the caller works with."""

import os
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

import narwhals.stable.v2 as nw
import pyarrow as pa

Frame: TypeAlias = Any  # a pandas or Polars DataFrame, or an Arrow table


@dataclass(frozen=True)
class FrameKind:
    """A library, and the types that it gave the columns by which a result is joined to the caller's tables."""

    library: str = "pyarrow"
    types: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, source: object, keys: list[str]) -> Self | None:
        """None for a path, or anything else that is no frame."""
        if source is None or isinstance(source, str | os.PathLike):
            return None
        if nw.dependencies.is_pandas_dataframe(source):
            empty: Any = source.iloc[:0]
            levels = [name for name in empty.index.names if name in keys and name not in empty.columns]
            types = (empty.reset_index(levels) if levels else empty).dtypes.items()
            return cls("pandas", {name: dtype for name, dtype in types if name in keys})
        frame = nw.from_native(source, pass_through=True)
        if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
            return None
        if not frame.implementation.is_polars():
            return cls()
        return cls("polars", {name: dtype for name, dtype in frame.collect_schema().items() if name in keys})

    def convert(self, table: pa.Table) -> Frame:
        if self.library == "pandas":
            return self._to_pandas(table)
        return self._to_polars(table) if self.library == "polars" else table

    def _to_pandas(self, table: pa.Table) -> Frame:
        objects = any(
            str(self.types.get(each.name)) == "object" for each in table.schema if pa.types.is_date(each.type)
        )
        frame = table.to_pandas(date_as_object=objects)
        for name, dtype in self.types.items():
            if name in frame and str(dtype).startswith("period") and frame[name].dtype.kind == "M":
                frame[name] = frame[name].dt.to_period(dtype.freq)
        return frame

    def _to_polars(self, table: pa.Table) -> Frame:
        """Polars joins only columns of one type."""
        frame = nw.from_arrow(table, backend="polars")
        for name, dtype in self.types.items():
            if name not in frame.columns:
                continue
            text, dated = frame.schema[name] == nw.String, frame.schema[name] in (nw.Date, nw.Datetime)
            named = dtype == nw.Categorical or (
                dtype == nw.Enum and text and frame[name].drop_nulls().is_in(list(dtype.categories)).all()
            )
            if (text and named) or (dated and dtype in (nw.Date, nw.Datetime)):
                frame = frame.with_columns(nw.col(name).cast(dtype))
        return frame.to_native()
