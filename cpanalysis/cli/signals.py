"""Ctrl-C and SIGTERM, which mean the same: stop, but keep the work."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from time import monotonic
from typing import Any

SIGNALS = (signal.SIGINT, signal.SIGTERM)

# A signal often comes twice, from a scheduler or a hurried finger. The second must not cut the saving short.
_ECHO_SECONDS = 3.0


class _State:
    raised_at = -inf
    shielded = False
    waiting = False


def was_interrupted() -> bool:
    return _State.raised_at > -inf


def _interrupt(*_: Any) -> None:
    _State.waiting = _State.shielded
    if not _State.shielded and monotonic() > _State.raised_at + _ECHO_SECONDS:
        _State.raised_at = monotonic()
        logging.disable()  # Dask's threads would report what the interruption does to them
        raise KeyboardInterrupt


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Let both signals raise KeyboardInterrupt. One that the parent process chose to ignore stays ignored."""
    is_main = threading.current_thread() is threading.main_thread()
    handled = [number for number in SIGNALS if is_main and signal.getsignal(number) not in (signal.SIG_IGN, None)]
    _State.raised_at = -inf
    before = {number: signal.signal(number, _interrupt) for number in handled}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def shielded() -> Iterator[None]:
    """Put signals off until the block is done."""
    _State.waiting = False
    _State.shielded = True
    try:
        yield
    finally:
        _State.shielded = False
    if _State.waiting:
        _interrupt()
