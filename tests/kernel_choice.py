"""Running a part of a test on other kernels."""

from contextlib import contextmanager

from cpsolvers import compiled


@contextmanager
def selected(name):
    before = compiled.in_use()
    try:
        yield compiled.select(name)
    finally:
        compiled.select(before)
