"""Telling a bad file, which the user must mend, from a failure of storage, which may pass."""

import errno
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import pyarrow as pa

from trainer.errors import InputError, TrainerError

log = logging.getLogger("trainer")
Result = TypeVar("Result")
PAUSES = (0.2, 1.0, 5.0)  # seconds before each new try; a longer outage is the scheduler's to wait for
_PASSING = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN, errno.ECONNRESET, errno.ECONNABORTED)


def may_pass(error: BaseException) -> bool:
    """Arrow keeps only the words of some system errors."""
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    return isinstance(error, OSError) and any(
        error.errno == code or (error.errno is None and os.strerror(code) in str(error)) for code in _PASSING
    )


def retrying(label: str, action: Callable[[], Result]) -> Result:
    """Do something with a file, again if storage fails."""
    with reading(label):
        for pause in PAUSES:
            try:
                return action()
            except OSError as error:
                _wait(label, error, pause)
        return action()


def resuming(label: str, batches: Callable[[], Iterator[list[pa.Array]]]) -> Iterator[list[pa.Array]]:
    """If storage fails, open the file again and go on after the rows already given."""
    given, failures = 0, 0
    with reading(label):
        while True:
            try:
                for arrays in after_rows(batches(), given):
                    given, failures = given + len(arrays[0]), 0
                    yield arrays
                return
            except OSError as error:
                if failures == len(PAUSES):
                    raise
                _wait(label, error, PAUSES[failures])
                failures += 1


def after_rows(batches: Iterator[list[pa.Array]], skipped: int) -> Iterator[list[pa.Array]]:
    for arrays in batches:
        if skipped < len(arrays[0]):
            yield [array[skipped:] for array in arrays] if skipped else arrays
        skipped = max(skipped - len(arrays[0]), 0)


def _wait(label: str, error: OSError, pause: float) -> None:
    if not may_pass(error):
        raise error
    log.warning(f"Reading {label} failed ({error}). Trying again.")
    time.sleep(pause)


@contextmanager
def reading(label: str) -> Iterator[None]:
    """Turn a reader's failure into a message about the file."""
    try:
        yield
    except PermissionError:
        raise InputError(f"{label} cannot be read: permission denied. Check who may read it.") from None
    except UnicodeError as error:
        raise InputError(
            f"{label} is truncated or in another encoding ({error}). Save it as UTF-8, or set data.encoding."
        ) from None
    except MemoryError:
        raise
    except (OSError, pa.ArrowException) as error:
        cause = str(error).strip().partition("\n")[0]
        if may_pass(error):
            raise TrainerError(f"The storage that holds {label} keeps failing ({cause}). Run it again later.") from None
        raise InputError(f"{label} is truncated or damaged ({cause}). Export it again.") from None
