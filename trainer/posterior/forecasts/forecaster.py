"""From rows to predict to their posterior predictive distributions."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from trainer.data.arrays import from_numpy, from_texts, take
from trainer.data.requests import Requests
from trainer.errors import InputError
from trainer.inference.result import Floats
from trainer.models.terms.base import Inputs
from trainer.posterior.fitted import Fitted
from trainer.posterior.forecasts.markets import AskedPrices, Markets
from trainer.posterior.forecasts.members import BASES, Members
from trainer.posterior.forecasts.newcomers import ColdStarted
from trainer.posterior.forecasts.novelties import Novelties
from trainer.posterior.forecasts.quantiles import Levels, Predictive
from trainer.posterior.predictor import Indices, Predictor

log = logging.getLogger("trainer")
QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
FORECAST_COLUMNS = ("mean", *QUANTILES, "basis")


@dataclass(frozen=True)
class Asked:
    """Rows as the model sees them."""

    keys: pa.Table
    member: Indices
    slot: Indices
    row_columns: Floats
    availability: Floats
    dispersion: Floats
    dispersion_sd: Floats
    place: Callable[[int], str]  # the file and row of a position, for messages


@dataclass(frozen=True)
class Forecaster:
    fitted: Fitted
    cold: ColdStarted | None = None

    @cached_property
    def members(self) -> Members:
        return Members(self.fitted, self.cold)

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.fitted)

    def encode(self, read: Callable[[], Iterator[Requests]]) -> Iterator[Asked]:
        """One for each batch of `read()`, which is called twice if the rows' prices are needed as rivals'."""
        rivals = None if self.fitted.rivals is None else self._asked_prices(read())
        novelties = Novelties(self.fitted.schema)
        for batch, requests in enumerate(read()):
            for warning in requests.warnings if batch == 0 else ():
                log.warning(warning)
            member = self.members.match(requests.keys)
            facts = self.members.facts(member)
            log_price, usual = self._prices(requests, member, facts)
            novelties.add(requests, log_price - usual)
            index = rivals.index(member, self._market(requests.keys, member), requests.slot) if rivals else None
            yield Asked(
                keys=requests.keys,
                member=member,
                slot=requests.slot,
                row_columns=self.fitted.model.row_columns(
                    Inputs(requests.slot, log_price, usual, requests.covariates, index)
                ),
                availability=np.ones(len(member)) if requests.availability is None else requests.availability,
                dispersion=facts["dispersion_mean"],
                dispersion_sd=facts["dispersion_sd"],
                place=requests.place,
            )
        novelties.warn()

    def summarise(self, rows: Asked, levels: Levels) -> tuple[Floats, Floats]:
        """The mean and the quantiles (row x level), in the user's unit."""
        model, is_open = self.fitted.model, rows.availability > 0
        eta, variance = self.predictor.eta_from(self.members.coefficients, rows.member, rows.slot, rows.row_columns)
        eta += np.log(np.where(is_open, rows.availability, 1))
        mean, quantiles = Predictive(model.likelihood, eta, variance, rows.dispersion, rows.dispersion_sd).summarise(
            levels
        )
        return mean * is_open * model.unit, quantiles * is_open[:, None] * model.unit

    def table(self, rows: Asked, mean: Floats, quantiles: Floats) -> pa.Table:
        """Ids, the time or customer, and FORECAST_COLUMNS, from the quantiles at QUANTILES."""
        schema, basis = self.fitted.schema, self.members.basis(rows.member)
        moment = schema.columns.customer if schema.calendar is None else schema.columns.time
        if schema.calendar is None:
            basis[(basis == 0) & (rows.slot < 0)] = BASES.index("unseen_customer")
        table = rows.keys.select([name for name in (*schema.columns.series, moment) if name in rows.keys.column_names])
        columns = [from_numpy(mean), *map(from_numpy, quantiles.T), take(from_texts(BASES), basis)]
        return beside(table, dict(zip(FORECAST_COLUMNS, columns, strict=True)))

    def _prices(self, requests: Requests, member: Indices, facts: dict[str, Floats]) -> tuple[Floats, Floats]:
        """Each row's log price, and its series' usual one."""
        usual, unseen = facts["mean_log_price"].copy(), member >= self.members.with_data
        if requests.log_price is None:
            return np.log(facts["last_price"]), usual
        if unseen.any():
            anchor = member[unseen] - self.members.with_data
            usual[unseen] = self.members.anchors.usual_log_price(anchor, requests.log_price[unseen])
        return requests.log_price, usual

    def _asked_prices(self, batches: Iterator[Requests]) -> AskedPrices:
        parts: list[list[Floats | Indices]] = [[*np.zeros((3, 0), np.int32), np.zeros(0)]]
        for requests in batches:
            member = self.members.match(requests.keys)
            log_price, usual = self._prices(requests, member, self.members.facts(member))
            market = self._market(requests.keys, member)
            counted = (member < self.members.with_data) & (market >= 0)
            parts.append([field[counted] for field in (member, market, requests.slot, log_price - usual)])
        return AskedPrices.of(self._markets, *(np.concatenate(fields) for fields in zip(*parts, strict=True)))

    def _market(self, keys: pa.Table, member: Indices) -> Indices:
        known = self._member_markets
        return np.where(member < len(known), known[np.minimum(member, len(known) - 1)], self._markets.match(keys))

    @cached_property
    def _member_markets(self) -> Indices:
        assert self.fitted.rivals is not None
        markets = self.fitted.rivals.market
        if self.cold is None:
            return markets
        return np.append(markets, self._markets.extend(self.cold.keys))

    @cached_property
    def _markets(self) -> Markets:
        return Markets(self.fitted)


def beside(table: pa.Table, columns: dict[str, pa.Array]) -> pa.Table:
    check_names(table.column_names, list(columns))
    return pa.Table.from_arrays([*table.columns, *columns.values()], [*table.column_names, *columns])


def check_names(keys: Sequence[str], results: Sequence[str]) -> None:
    if clashes := [name for name in keys if name in results]:
        raise InputError(f"Column {clashes[0]!r} has the name of a column of the results. Rename it in the data.")
