"""The parts of an analysis, each computed within its time limit, or else left out with the reason.

Whatever tells of a whole analysis reads its parts through `Parts.attempt`: the verdict, `to_dict` and the report.
A part that the user reads by name does not, so it has no limit, and its failure is an exception.

Only the failures of a valid input are caught. Ctrl-C passes, and so does any exception that shows a fault in the code.
"""

from collections.abc import Callable, Container, Hashable
from contextlib import AbstractContextManager
from functools import cached_property, wraps
from math import inf
from typing import Any, TypeVar

from numpy.linalg import LinAlgError

from cpanalysis.limits import LimitError
from cpanalysis.results import Fields, Progress
from cpsolvers import Status
from cpsolvers.engine import Clock, Outcome, OutOfTime, overtime, require_time, time_share
from cptheory import ConvergenceError, HypothesisError

T = TypeVar("T")

FAILURES = (ConvergenceError, HypothesisError, LinAlgError, LimitError, MemoryError, OutOfTime)
"""The ways in which a part can fail on a valid input."""

# The pictures of a report take about so many seconds, which are held back for them, up to this share of the limit.
_PICTURE_SECONDS = 2.0
_PICTURE_SHARE = 0.3
# The answer itself may run so many seconds over, which is all that a small problem needs for it.
_GRACE = 0.5


class Parts:
    """The clock of one analysis, and the record of what it has left out.

    Args:
        max_time: The seconds that all the parts may take together, or None.
        progress: Called with the name of each part as it is begun.

    Attributes:
        left_out: The reason for each part that is missing. A part is named by its key in the JSON, as "diagnosis",
            and an entry of a table by both its keys, as "rates.sor-als".
    """

    def __init__(self, max_time: float | None = None, progress: Progress | None = None) -> None:
        self.clock = Clock(max_time)
        self.left_out: dict[str, str] = {}
        self.progress = progress
        self._known: dict[tuple[str, Hashable], Any] = {}

    def running(self, *, pictures: bool = False) -> AbstractContextManager[None]:
        """A block whose time counts. Only one that draws the `pictures` may use the time that is held for them."""
        reserve = min(_PICTURE_SECONDS, _PICTURE_SHARE * self.clock.max_time)
        return self.clock.running(0.0 if pictures else reserve)

    def report(self, text: str) -> None:
        if self.progress is not None:
            self.progress(text)

    def attempt(
        self,
        name: str,
        compute: Callable[[], T],
        *,
        doing: str = "",
        share: float = 1.0,
        always: bool = False,
        given: Hashable = None,
    ) -> T | None:
        """Compute a part once, or return None and record why it is left out.

        Args:
            name: The part's key in `left_out`.
            compute: Computes it.
            doing: The words for the progress display.
            share: The share of the time left that it may take.
            always: Whether to begin it even if no time is left, since it is usually quick.
            given: Any argument on which it depends. It is computed once for each value.
        """
        if (name, given) not in self._known and name not in self.left_out:
            try:
                with self.running(), time_share(share):
                    if not always:
                        require_time()
                    if doing:
                        self.report(doing)
                    part = compute()
                    self._known[name, given] = part
            except FAILURES as failure:
                self.left_out[name] = reason_for(failure)
        return self._known.get((name, given))

    def forget(self, names: Container[str]) -> None:
        """Have these parts, and those that belong to them, computed again."""
        self._known = {key: part for key, part in self._known.items() if key[0].partition(".")[0] not in names}

    def answer(self, name: str, compute: Callable[[], T], doing: str = "") -> T | None:
        """The same for a part on which the verdict rests. It has all the time there is, whoever asks for it first."""
        with self.running(), overtime(_GRACE):
            return self.attempt(name, compute, doing=doing, always=True)

    @property
    def time_note(self) -> str:
        """How the time limit has touched the result so far, in a sentence. It is empty if it has not."""
        limit = f"The time limit of {self.clock.max_time:g} s"
        if self.clock.was_reached:
            return f"{limit} cut some of the work short, so more time may give a fuller result."
        if self.clock.has_scaled:
            return f"{limit} made the budgets of work smaller than usual."
        return ""

    def time_fields(self) -> Fields | None:
        """The same as plain values, or None without a limit."""
        clock = self.clock
        if clock.max_time == inf:
            return None
        return {
            "max_time": clock.max_time,
            "reached": clock.was_reached,
            "scaled": clock.has_scaled,
            "note": self.time_note,
        }


def reason_for(failure: BaseException) -> str:
    """A failure in words, as a clause without a full stop."""
    message = str(failure).rstrip(".")
    if isinstance(failure, MemoryError):
        return "there was not enough memory"
    if isinstance(failure, LinAlgError):
        return f"a matrix could not be factorized ({message})"
    return message


def whole(outcome: Outcome) -> Outcome:
    """The outcome of a run that is of no use if the time limit has cut it short."""
    if outcome.status is Status.MAX_TIME:
        raise OutOfTime
    return outcome


def cached_outcome(compute: Callable[[Any], T]) -> cached_property[T]:
    """A cached property that also remembers a failure, so that each part which needs it does not wait for it again.

    Lack of time is not remembered, since whoever asks next may have more.
    """
    key = f"_failure_of_{compute.__name__}"

    @wraps(compute)
    def remembering(owner: Any) -> T:
        if key in vars(owner):
            raise vars(owner)[key]
        try:
            return compute(owner)
        except OutOfTime:
            raise
        except FAILURES as failure:
            vars(owner)[key] = failure
            raise

    return cached_property(remembering)
