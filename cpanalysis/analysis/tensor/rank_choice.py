"""The rule by which a scan names the best supported rank."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from cpanalysis.analysis.tensor.held_out import is_clearly_lower
from cpanalysis.tensors.limit import EXACT

if TYPE_CHECKING:
    from cpanalysis.analysis.tensor.ranks import RankRow

LOW_CONSISTENCY = "core consistency is low"
HALVES_DISAGREE, NO_HALF = "the two halves disagree", "a half of the data has no minimum"


class Choice(NamedTuple):
    rank: int
    firmness: str
    text: str


def choose(rows: Sequence["RankRow"]) -> Choice:
    """Held-out entries decide if their error stops falling within the scan, at a rank that has a minimum.

    On data that are not quite multilinear it never stops. The choice is then the highest rank without an objection.
    """
    # A test that a single component fails cannot tell ranks apart.
    is_blind = rows[0].rank == 1 and HALVES_DISAGREE in rows[0].objections
    ignored = {HALVES_DISAGREE, NO_HALF} if is_blind else set()
    caveat = " The halves disagree even at rank 1, so that test was left out." * is_blind
    against = {row.rank: [text for text in row.objections if text not in ignored] for row in rows}
    if exact := [row for row in rows if row.relative_error < EXACT and not against[row.rank]]:
        return Choice(exact[0].rank, "firm", f"The evidence favours rank {exact[0].rank}, which fits exactly.")
    predictive = _most_predictive(rows)
    has_turned = predictive is not None and predictive is not rows[-1]
    allowed = [row for row in rows if predictive is None or row.rank <= predictive.rank]
    passed = [row for row in allowed if not against[row.rank]]
    if has_turned and allowed[-1].point in ("minimum", "kink"):
        best, reason = allowed[-1], "above it, held-out entries are predicted no better"
    else:
        best, reason = (passed or allowed[:1])[-1], "it is the highest that nothing speaks against"
    above = next((row for row in rows if row.rank > best.rank), None)
    if above is None or above.rank > best.rank + 1:
        todo = "try higher ones" if above is None else "try the next one"
        text = f"The evidence does not decide: rank {best.rank} is the best supported so far, so {todo}."
        return Choice(best.rank, "undecided", text + _against(best.rank, against) + caveat)
    if best is allowed[-1] and has_turned and not against[best.rank]:
        text = f"The evidence firmly favours rank {best.rank}: nothing speaks against it, and {reason}."
        return Choice(best.rank, "firm", text + caveat)
    if best is allowed[-1] and has_turned:
        text = f"The evidence favours rank {best.rank}, tentatively: {reason}.{_against(best.rank, against)}"
        return Choice(best.rank, "tentative", text + caveat)
    reason = reason if passed else "it is the simplest, and something speaks against each one"
    text = f"The evidence favours rank {best.rank}, tentatively: {reason}.{_against(above.rank, against)}"
    if predictive is not None and predictive.rank > best.rank:
        text += (
            f" But held-out entries are predicted better up to rank {predictive.rank}{' at least' * (not has_turned)}."
        )
    return Choice(best.rank, "tentative", text + caveat)


def _against(rank: int, against: dict[int, list[str]]) -> str:
    return f" Against rank {rank}: {'; '.join(against[rank])}." if against[rank] else ""


def _most_predictive(rows: Sequence["RankRow"]) -> "RankRow | None":
    """The lowest rank that no other clearly beats on held-out entries."""
    losses = [row._losses for row in rows if row._losses is not None]
    if len(losses) < len(rows):
        return None
    return next(row for row, own in zip(rows, losses) if not any(is_clearly_lower(other, own) for other in losses))
