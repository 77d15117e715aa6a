"""Keeping a second job out of a folder where locks are absent, or reach no other host, as on a mounted bucket.

The holder keeps rewriting a small file. A newcomer that finds the file watches it, and takes over if it stays as it is.
No clocks are compared. Two jobs that start in the same instant can both get in.
"""

import contextlib
import itertools
import json
import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

log = logging.getLogger("trainer")
RENEWAL_SECONDS = 5.0  # buckets allow about one write a second to an object
MISSED_RENEWALS = 6


@contextlib.contextmanager
def lease(path: Path) -> Iterator[None]:
    """Raises BlockingIOError, as a lock does, if a running job holds it."""
    _wait_for_expiry(path)
    ended = threading.Event()

    def renew(count: int) -> None:
        path.write_text(json.dumps({"host": socket.gethostname(), "pid": os.getpid(), "renewal": count}))

    def keep() -> None:
        for count in itertools.count(1):
            if ended.wait(RENEWAL_SECONDS):
                return
            with contextlib.suppress(OSError):  # the next renewal may succeed
                renew(count)

    renew(0)
    keeper = threading.Thread(target=keep, daemon=True)
    keeper.start()
    try:
        yield
    finally:
        ended.set()
        keeper.join()
        path.unlink(missing_ok=True)


def _wait_for_expiry(path: Path) -> None:
    seen = _read(path)
    if seen is None or _has_ended_here(seen):
        return
    log.info(f"Waiting up to {RENEWAL_SECONDS * MISSED_RENEWALS:g} seconds to see if another job uses {path.parent}.")
    for _ in range(MISSED_RENEWALS):
        time.sleep(RENEWAL_SECONDS)
        if (now := _read(path)) is None:
            return
        if now != seen:
            raise BlockingIOError


def _read(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None


def _has_ended_here(content: bytes) -> bool:
    try:
        holder = json.loads(content)
        return holder["host"] == socket.gethostname() and not psutil.pid_exists(holder["pid"])
    except (ValueError, KeyError, TypeError):  # caught in the middle of a renewal
        return False
