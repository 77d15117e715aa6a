"""Processes that read one input together, each a stretch of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from trainer.data.formats.part import CannotShareError
from trainer.errors import TrainerError

Value = TypeVar("Value")
Bytes = NDArray[np.uint8]


class Peers(Protocol):
    """The processes of a job. All must make the same calls in the same order."""

    @property
    def process(self) -> int: ...

    @property
    def processes(self) -> int: ...

    def gather(self, value: Value) -> list[Value]:
        """Every process's value, in order."""

    def exchange(self, parcels: Bytes) -> Bytes:
        """Send row `p` to process `p`, and return the row that each sent here. All give the same shape."""


@dataclass(frozen=True)
class _Failure:
    error: Exception


class Team:
    """Peers that fail together: one that meets an error says so in place of its next message."""

    def __init__(self, peers: Peers | None = None) -> None:
        self._peers, self._failed = peers, False
        self.share = (peers.process, peers.processes) if peers else (0, 1)

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
            self.gather(None)
        except Exception as error:
            if self._peers and not self._failed:
                known = isinstance(error, TrainerError | CannotShareError)
                self._peers.gather(_Failure(error if known else TrainerError(repr(error))))
            raise

    def gather(self, value: Value) -> list[Value]:
        values = self._peers.gather(value) if self._peers else [value]
        for each in values:
            if isinstance(each, _Failure):
                self._failed = True
                raise each.error
        return values

    def total(self, own: Any) -> Any:
        first, *others = self.gather(own)
        return sum(others, first)

    def agree(self, value: object, what: str) -> None:
        """For what each process settles from its own stretch. None is no opinion."""
        opinions = [each for each in self.gather(value) if each is not None]
        if any(each != opinions[0] for each in opinions):
            raise CannotShareError(f"its stretches differ in {what}")

    def exchange(self, parcels: Bytes) -> Bytes:
        self.gather(None)
        return self._peers.exchange(parcels) if self._peers else parcels
