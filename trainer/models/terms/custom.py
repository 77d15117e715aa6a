"""Users' own terms: how they are written, found by name, and turned into columns of the design.

A run stores what a term is called and its prior, but no code. The function is looked up only when rows need its values.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from importlib.metadata import entry_points
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from trainer.array_types import Floats, Indices
from trainer.data.schema import Covariate, CustomTerm, Schema
from trainer.errors import InputError
from trainer.models.terms import base, price
from trainer.models.terms.holidays import HOLIDAY_TERMS

ENTRY_POINTS = "demand_trainer.terms"
TIME = "time"
BUILT_IN = frozenset(
    [
        *("baseline", "level", "level_trend", "shocks", "period", "availability", "rival_prices"),
        *("weekday", "year", "yearly", "season", "day_of_month", "holidays", *HOLIDAY_TERMS, *price.NAMES),
    ]
)
TRIAL_ROWS = 97  # the fewest made-up rows on which a function is tried
DIGITS = 6  # that a covariate keeps when it is stored


@dataclass(frozen=True)
class Term:
    """A term of your own, which adds `coefficient * values(...)` to log demand. Each series gets its own coefficient.

    Args:
        values: Takes a NumPy array for each name in `reads`, and returns a number for each row. A row's number must not
            depend on the other rows. Numbers between about -3 and 3 suit the default prior.
        reads: What `values` is given: `time`, as `datetime64` or whole numbers, and any of the fit's covariates.
        columns: Names for the coefficients, if `values` returns several columns (row x column).
        mean: Of the Normal prior on the coefficient at the top of the hierarchy.
        sd: Of that prior.
        spread: A first guess at how much groups and series differ in the coefficient, or 0 for one that all share.
    """

    values: Callable[..., ArrayLike]
    _: KW_ONLY
    reads: str | Sequence[str] = TIME
    columns: Sequence[str] = ()
    mean: float = 0.0
    sd: float = 1.0
    spread: float = 0.15

    def __post_init__(self) -> None:
        if not callable(self.values):
            raise InputError(f"A Term starts with the function that computes its values, not {self.values!r}.")
        for key in ("reads", "columns"):
            given = getattr(self, key)
            names = tuple(given) if isinstance(given, list | tuple) else (given,)
            if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
                raise InputError(f"A Term's {key} must be different names, not {given!r}.")
            object.__setattr__(self, key, names)
        if not self.reads:
            raise InputError("A Term must read something: time, or a covariate.")
        numbers = all(isinstance(each, Real) and math.isfinite(each) for each in (self.mean, self.sd, self.spread))
        if not numbers or self.sd <= 0 or self.spread < 0:
            raise InputError(
                "A Term needs a finite mean, a positive sd and a spread of 0 or more, not "
                f"mean={self.mean!r}, sd={self.sd!r} and spread={self.spread!r}."
            )


_REGISTERED: dict[str, Term] = {}


def register_term(name: str, term: Term) -> None:
    """Make a term known to `model.terms` in this process. It replaces an earlier one of that name.

    Args:
        name: What `model.terms`, `model.priors` and the tables call it.
        term: The term.
    """
    _check(name, term)
    _REGISTERED[name] = term


def find_term(name: str) -> Term:
    """A registered term, or else an installed package's. The name is only ever a key, never a module to import."""
    if name in _REGISTERED:
        return _REGISTERED[name]
    installed = entry_points(group=ENTRY_POINTS)
    if name not in installed.names:
        known = ", ".join(sorted({*_REGISTERED, *installed.names})) or "none"
        raise InputError(
            f"model.terms has {name!r}, which is not known here. Call trainer.register_term({name!r}, ...) first, or "
            f"install the package that has it among its entry points {ENTRY_POINTS}. Known terms: {known}."
        )
    try:
        term = installed[name].load()
    except Exception as error:
        raise InputError(f"The term {name!r} could not be loaded from {installed[name].value}: {error!r}") from error
    _check(name, term)
    return term


def _check(name: object, term: object) -> None:
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(f"A term's name is made of letters, digits and underscores, not {name!r}.")
    if name in BUILT_IN:
        raise InputError(f"{name!r} is the name of one of the model's own terms. Choose another.")
    if not isinstance(term, Term):
        raise InputError(f"The term {name!r} is a {type(term).__name__}. Give trainer.Term(function).")


def with_custom_terms(schema: Schema, names: Sequence[str] | None) -> Schema:
    """The schema with all that a run must remember of these terms."""
    stored = []
    for name in dict.fromkeys(names or ()):
        term = find_term(name)
        if name in schema.columns.covariates:
            raise InputError(f"The term {name!r} has the name of a covariate. Register it under another.")
        reads = [_source(name, read, schema) for read in term.reads]
        prior = (float(term.mean), float(term.sd), float(term.spread))
        own = CustomTerm(name, reads, list(term.columns), *prior, schema.calendar.length if schema.calendar else 1, [])
        stored.append(replace(own, checksum=_Function(own, schema).checksum(term)))
    return replace(schema, custom_terms=stored)


def with_later_checksums(schema: Schema) -> Schema:
    """For a run whose calendar has grown, so that a term cannot be changed in the new periods either."""
    assert schema.calendar is not None
    longer = [replace(stored, periods=schema.calendar.length) for stored in schema.custom_terms]
    stored = [replace(own, checksum=_Function(own, schema).checksum(find_term(own.name))) for own in longer]
    return replace(schema, custom_terms=stored)


def _source(name: str, read: str, schema: Schema) -> str:
    columns = schema.columns
    if read in columns.covariates:
        return read
    if read in (TIME, columns.time) and schema.calendar is not None:
        return columns.time
    if read in (price.PRICE, columns.price, columns.log_price):
        raise InputError(
            f"The term {name!r} reads the price, which would make the elasticities and recommended prices wrong. To "
            f"let it change the elasticity, leave the price out and add 'price:{name}' to model.interactions."
        )
    known = ", ".join([TIME] * (schema.calendar is not None) + columns.covariates) or "nothing"
    raise InputError(f"The term {name!r} reads {read!r}. It can read: {known}. See data.columns.covariates.")


def custom_terms(schema: Schema, depth: int) -> list[base.Term]:
    terms = []
    for stored in schema.custom_terms:
        function, by_time_alone = _Function(stored, schema), not set(stored.reads) & set(schema.columns.covariates)
        columns = tuple(f"{stored.name}={column}" for column in stored.columns) or (stored.name,)
        spreads = base.pooled(stored.spread, depth) if stored.spread else base.common(depth)
        term = base.Term(stored.name, columns, stored.mean, stored.sd, spreads, to_user=np.eye(len(columns)))
        terms.append(
            replace(term, by_slot=function.by_slot) if by_time_alone else replace(term, by_row=function.by_row)
        )
    return terms


@dataclass(frozen=True)
class _Function:
    """A term's function, between the model's coded rows and the user's values, with its answers checked."""

    stored: CustomTerm
    schema: Schema

    def by_slot(self, slots: Indices) -> Floats:
        return self._finite(slots, np.empty((len(slots), 0)))

    def by_row(self, inputs: base.Inputs) -> Floats:
        return self._finite(inputs.slot, inputs.covariates)

    def checksum(self, term: Term) -> list[float]:
        """Sums of its values in made-up rows, by which a changed function is told from the one that was fitted."""
        rows = np.arange(max(self.stored.periods, TRIAL_ROWS))
        slots, rng = rows % self.stored.periods, np.random.RandomState(0)  # whose stream no release of NumPy changes
        covariates = np.array([_trial_values(spec, len(rows), rng) for spec in self.schema.covariates]).T
        covariates, middle = covariates.reshape(len(rows), -1), len(rows) // 3
        try:
            whole, part = (self._call(term, slots[at], covariates[at]) for at in (rows, rows[middle : 2 * middle]))
        except InputError:  # it may be defined only for values that occur, and the real rows will show any fault
            return []
        whole, part = (np.where(np.isfinite(each), each, 0) for each in (whole, part))
        if not np.allclose(part, whole[middle : 2 * middle]):
            raise InputError(
                f"The term {self.stored.name!r} gives a row another value when it comes with other rows. Rows arrive "
                "in batches, so do not use their mean, order or number: write such figures into the function."
            )
        return [float(f"{total:.6g}") for total in rng.uniform(1, 2, len(rows)) @ np.hstack([whole, whole**2])]

    @cached_property
    def _term(self) -> Term:
        term, before = find_term(self.stored.name), self.stored.checksum
        now = self.checksum(term)
        if len(now) != len(before) or not np.allclose(now, before, rtol=1e-4):
            raise InputError(
                f"The term {self.stored.name!r} gives other values than when the run was fitted. Restore its earlier "
                "definition, or fit again."
            )
        return term

    def _finite(self, slots: Indices, covariates: Floats) -> Floats:
        if not len(slots):
            return np.zeros((0, len(self.stored.columns) or 1))
        values = self._call(self._term, slots, covariates)
        if (bad := ~np.isfinite(values).all(axis=1)).any():
            row = bad.argmax()
            given = ", ".join(f"{name}={self._read(name, slots, covariates)[row]}" for name in self.stored.reads)
            raise InputError(f"The term {self.stored.name!r} is not a finite number at {given}.")
        return values

    def _call(self, term: Term, slots: Indices, covariates: Floats) -> Floats:
        name, shape = self.stored.name, (len(slots), len(self.stored.columns) or 1)
        given = [self._read(read, slots, covariates) for read in self.stored.reads]
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(term.values(*given), np.float64)
        except Exception as error:
            reads = ", ".join(self.stored.reads)
            raise InputError(f"The term {name!r} failed on NumPy arrays of {reads}: {error!r}") from error
        if values.shape != shape and (*values.shape, 1) != shape:
            raise InputError(
                f"The term {name!r} returned the shape {values.shape} for {shape[0]} rows and {shape[1]} column(s). "
                "Return a number for each row, or name several columns with Term(columns=[...])."
            )
        return values.reshape(shape)

    def _read(self, name: str, slots: Indices, covariates: Floats) -> NDArray[Any]:
        """In the user's units. A level of a text that the fit never saw is empty."""
        for at, spec in enumerate(self.schema.covariates):
            if spec.name == name and spec.levels is not None:
                return np.array([*spec.levels, ""])[covariates[:, at].astype(np.int64)]
            if spec.name == name:  # rounded, so that 25 is not a hair below a threshold of 25
                decimals = DIGITS - 1 - math.ceil(math.log10(spec.scale))
                return np.round(spec.centre + spec.scale * covariates[:, at].astype(np.float64), decimals)
        calendar = self.schema.calendar
        assert calendar is not None
        if calendar.days is None:
            return calendar.start + calendar.step * slots.astype(np.int64)
        return calendar.dates(slots).astype("datetime64[s]" if calendar.unit == "s" else "datetime64[D]")


def _trial_values(spec: Covariate, rows: int, rng: np.random.RandomState) -> Floats:
    if spec.levels is None and not spec.is_flag:
        return rng.uniform(-3, 3, rows)
    return rng.randint(2 if spec.levels is None else len(spec.levels), size=rows).astype(np.float64)
