"""`scan_ranks`: the best minimum of each rank, the evidence against it, and the choice among the ranks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from itertools import islice, pairwise
from numbers import Integral
from typing import Any, NamedTuple

from numpy.typing import NDArray

from cpanalysis.engine.rates import per_digit
from cpanalysis.engine.spectra import Route, dense_for
from cpanalysis.limits import LimitError
from cpanalysis.results import Progress, Result
from cpanalysis.seeds import generator
from cpanalysis.source import Source
from cpanalysis.tensor.analysis import Analysis
from cpanalysis.tensor.components import removed_terms
from cpanalysis.tensor.curvature import PointKind
from cpanalysis.tensor.diagnosis import noise_gain
from cpanalysis.tensor.limit import EXACT
from cpanalysis.tensor.options import GivenOptions, takes_problem_options
from cpanalysis.tensor.posing import names_a_kind, pose
from cpanalysis.tensor.run import Run
from cpanalysis.tensor.search import Search
from cpanalysis.tensor.validation import held_out_losses, is_clearly_lower, split_half_similarity
from cpsolvers.engine import positive_integer, require

MAX_RANKS = 200
CONSISTENT = 70.0
"""The core consistency from which a rank passes."""
SIMILAR = 0.9
"""The split-half similarity from which a rank passes."""

# The halves of fewer samples seldom hold every component.
_FEWEST_SAMPLES = 8
# A component adds little if it gains less than this share of what the last sound one did.
_SLIGHT = 1 / 100

_PROPER = (PointKind.MINIMUM, PointKind.KINK)
_HALVES_DISAGREE = "the two halves disagree"
_NO_HALF = "a half of the data has no minimum"


@dataclass(frozen=True, eq=False)
class RankRow:
    """The best fit of one rank. A figure is None where it has no meaning."""

    rank: int
    relative_error: float
    point: str
    """The kind of point, or "diverging"."""
    verdict: str
    rho: float | None
    sweeps_per_digit: float | None
    condition_number: float | None
    agreed: int
    starts: int
    core_consistency: float | None
    split_half: float | None
    objections: tuple[str, ...]
    """What speaks against this rank."""
    analysis: Analysis = field(repr=False)
    held_out_error: float | None = None
    """The relative error on entries that were left out of the fit; for counts, the root of their deviance per count."""
    _losses: NDArray | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        own = {spec.name: getattr(self, spec.name) for spec in fields(self) if spec.repr}
        return own | {"objections": list(self.objections)}


@dataclass(frozen=True, eq=False, repr=False)
class RankScan(Result):
    """The evidence for and against each rank, as `scan_ranks` found it.

    Attributes:
        rows: The figures of each rank and its analysis, in rising order of rank.
        split_mode: The mode that the split-half test divided.
        source: Where the tensor came from.
        interrupted: Whether Ctrl-C ended the scan early.

    Example:
        >>> cpa.scan_ranks(cpa.gallery.random_cp((4, 4, 4), 1), [1], starts=1).best_supported
        1
    """

    rows: list[RankRow]
    split_mode: int
    source: Source | None = None
    interrupted: bool = False

    @property
    def _choice(self) -> "Choice":
        return choose(self.rows)

    @property
    def best_supported(self) -> int:
        """The rank that the evidence supports best, however weakly."""
        return self._choice.rank

    @property
    def firmness(self) -> str:
        """How firmly it does: "firm", "tentative" or "undecided"."""
        return self._choice.firmness

    @property
    def favoured(self) -> int | None:
        """That rank, or None if the evidence does not decide."""
        return None if self.firmness == "undecided" else self.best_supported

    @property
    def verdict(self) -> str:
        """The choice of the rank and its reasons, in words."""
        return self._choice.text

    def to_dict(self) -> dict[str, Any]:
        """Everything, as `ranks --json` prints it."""
        return {
            "source": self.source and self.source.to_dict(),
            "favoured": self.favoured,
            "best_supported": self.best_supported,
            "firmness": self.firmness,
            "verdict": self.verdict,
            "split_mode": self.split_mode,
            "settings": dict(self.rows[0].analysis._settings),
            "interrupted": self.interrupted,
            "ranks": [row.to_dict() for row in self.rows],
        }

    def __repr__(self) -> str:
        return f"RankScan(ranks {[row.rank for row in self.rows]}, favoured={self.favoured})"


@takes_problem_options
def scan_ranks(
    tensor: Any,
    ranks: Iterable[int] = range(1, 7),
    *,
    init: str | None = None,
    seed: int | None = 0,
    problem: GivenOptions,
    starts: int | None = None,
    max_iter: int = 2000,
    route: Route = "auto",
    split_mode: int | None = None,
    progress: Progress | None = None,
) -> RankScan:
    """Search for the best minimum at each rank, and weigh the evidence. After Ctrl-C, the ranks done are kept.

    A scan takes no model, since that has one rank, and so it can fix no modes.

    Args:
        tensor: As for `fit`.
        ranks: The ranks to try.
        init: A kind of start, as for `fit`.
        seed: Seeds the starts, and the choice of the entries that are held out.
        problem: The options of the problem.
        starts: As for `analyze`.
        max_iter: As for `analyze`.
        route: As for `analyze`.
        split_mode: The mode of the samples, which the split-half test divides: by default the first or, if that is
            too short to halve, the longest.
        progress: Called with a line of text as each part is computed.

    Returns:
        A row of evidence for each rank, and the rank that it supports best.

    Example:
        >>> import cpanalysis as cpa
        >>> cpa.scan_ranks(cpa.gallery.random_cp((5, 4, 4), 2), [1, 2], starts=1).favoured
        2

    References:
        Bro and Kiers, A new efficient method for determining the number of components in PARAFAC models, Journal of
        Chemometrics 17, 2003.
    """
    wanted = _checked_ranks(ranks)
    require(init is None or names_a_kind(init), "init", "a kind of start, such as 'random'", init)
    dense_for(route, 0, 0)  # This refuses an unknown route before any work.
    posed = pose(tensor, wanted[-1], init, problem)
    mode = _checked_split_mode(split_mode, posed.problem.structure.shape)
    # All ranks hold out the same entries, also without a seed.
    shared_seed = int(generator(seed).integers(2**62)) if seed is None else seed
    searches: dict[int, Search] = {}
    rows: list[RankRow] = []
    try:
        for rank in wanted:
            report = None if progress is None else partial(_report, progress, rank)
            search = Search(
                posed.at_rank(rank), starts, seed=seed, max_iter=max_iter, route=route, progress=report, scan=searches
            )
            searches[rank] = search.locate()
            rows.append(_row(search, rows, mode, shared_seed))
    except KeyboardInterrupt:
        if not rows:
            raise
    return RankScan(rows, mode, posed.source, len(rows) < len(wanted))


def _report(progress: Progress, rank: int, text: str) -> None:
    progress(f"rank {rank}: {text}")


def _checked_ranks(ranks: Iterable[int]) -> list[int]:
    require(isinstance(ranks, Iterable), "ranks", "a sequence such as range(1, 7)", ranks)
    listed = [positive_integer(rank, "a rank") for rank in islice(ranks, MAX_RANKS + 1)]
    if len(listed) > MAX_RANKS:
        raise LimitError(f"a scan takes at most {MAX_RANKS} ranks")
    require(bool(listed), "ranks", "at least one rank", ranks)
    return sorted(set(listed))


def _checked_split_mode(mode: int | None, shape: tuple[int, ...]) -> int:
    if mode is None:
        return 0 if shape[0] >= _FEWEST_SAMPLES else shape.index(max(shape))
    order = len(shape)
    require(isinstance(mode, Integral) and -order <= mode < order, "split_mode", f"a mode from 0 to {order - 1}", mode)
    return mode % order


# The evidence on one rank.


def _row(search: Search, lower: Sequence[RankRow], mode: int, seed: int) -> RankRow:
    analysis = Analysis._at(search)
    diagnosis = analysis.diagnosis
    is_proper = analysis.point in _PROPER
    similarity = split_half_similarity(search.local.point, mode, seed) if is_proper else None
    losses = held_out_losses(search.local.point, seed)
    return RankRow(
        rank=analysis.model.rank,
        relative_error=analysis.relative_error,
        point="diverging" if diagnosis.diverging else str(analysis.point),
        verdict=analysis.verdict,
        rho=analysis.rho,
        sweeps_per_digit=per_digit(analysis.rho),
        condition_number=analysis.condition_number,
        agreed=search.agreed if is_proper else 0,
        starts=search.starts,
        core_consistency=diagnosis.core_consistency,
        split_half=similarity,
        objections=_objections(search, analysis, similarity, lower),
        analysis=analysis,
        held_out_error=None if losses is None else float(losses.sum()) ** 0.5,
        _losses=losses,
    )


def _objections(
    search: Search, analysis: Analysis, similarity: float | None, lower: Sequence[RankRow]
) -> tuple[str, ...]:
    point = search.local.point
    diagnosis = analysis.diagnosis
    error = analysis.relative_error
    is_proper = analysis.point in _PROPER
    # An exact fit that needs all its components may lie on a continuum of such fits.
    is_needed = error < EXACT and analysis.rho is not None and not diagnosis.rank_too_high

    gains = _gains([*(row.analysis.run for row in lower), analysis.run])
    gain = gains.get(analysis.model.rank)
    sound_gains = [gains[row.rank] for row in lower if row.rank in gains and not row.objections]
    is_slight = gain is not None and bool(sound_gains) and gain < _SLIGHT * sound_gains[-1]
    is_disputed = is_proper and 3 * search.agreed <= 2 * search.starts
    fits_noise = (
        gain is not None
        and point.problem.data.loss.is_least_squares
        and gain < max(EXACT**2, noise_gain(point.problem, error))
    )

    consistency = diagnosis.core_consistency
    earlier = [row.core_consistency for row in lower if row.core_consistency is not None]
    was_inconsistent = bool(earlier) and earlier[-1] < CONSISTENT
    could_be_halved = any(row.split_half is not None for row in lower)

    objections = {
        "its components diverge": diagnosis.diverging,
        "it has no proper minimum": not (is_proper or diagnosis.diverging or is_needed),
        "fits that diverge go lower": is_proper and search.diverging is not None,
        "the ridge removes a component": removed_terms(point),
        "its last component gains no more than it would on noise": fits_noise,
        "core consistency is low": consistency is not None and consistency < CONSISTENT,
        "core consistency is undefined, and was low before": is_proper and consistency is None and was_inconsistent,
        "it adds little, and the starts disagree": is_slight and is_disputed,
        _NO_HALF: is_proper and could_be_halved and similarity is None,
        _HALVES_DISAGREE: similarity is not None and similarity < SIMILAR,
    }
    return tuple(text for text, holds in objections.items() if holds)


def _gains(runs: Sequence[Run]) -> dict[int, float]:
    """What each rank takes off the squared error of the one before it in the scan, for each component that it adds."""
    squares = {run.model.rank: 2 * (run.objective - run.penalty) for run in runs}
    if 1 in squares:
        squares = {0: 1.0} | squares
    return {rank: (squares[below] - squares[rank]) / (rank - below) for below, rank in pairwise(squares)}


# The choice among the ranks.


class Choice(NamedTuple):
    rank: int
    firmness: str
    text: str


def choose(rows: Sequence[RankRow]) -> Choice:
    """The lowest rank that fits exactly without an objection or, failing that, the best supported one."""
    # A test that a single component fails cannot tell ranks apart.
    is_blind = rows[0].rank == 1 and _HALVES_DISAGREE in rows[0].objections
    ignored = {_HALVES_DISAGREE, _NO_HALF} if is_blind else set()
    against = {row.rank: [text for text in row.objections if text not in ignored] for row in rows}
    for row in rows:
        if row.relative_error < EXACT and not against[row.rank]:
            return Choice(row.rank, "firm", f"The evidence favours rank {row.rank}, which fits exactly.")
    choice = _best_supported(rows, against)
    if is_blind:
        return choice._replace(text=f"{choice.text} The halves disagree even at rank 1, so that test was left out.")
    return choice


def _best_supported(rows: Sequence[RankRow], against: dict[int, list[str]]) -> Choice:
    """Held-out entries decide if their error stops falling within the scan, at a rank that has a minimum.

    On data that are not quite multilinear it never stops. The choice is then the highest rank without an objection.
    """
    predictive = _most_predictive(rows)
    has_turned = predictive is not None and predictive is not rows[-1]
    allowed = [row for row in rows if predictive is None or row.rank <= predictive.rank]
    passed = [row for row in allowed if not against[row.rank]]
    if has_turned and allowed[-1].point in _PROPER:
        rank = allowed[-1].rank
        reason = "above it, held-out entries are predicted no better"
    else:
        rank = (passed or allowed[:1])[-1].rank
        reason = "it is the highest that nothing speaks against"

    if rank + 1 not in against:
        advice = "try higher ones" if rank == rows[-1].rank else "try the next one"
        text = f"The evidence does not decide: rank {rank} is the best supported so far, so {advice}."
        return Choice(rank, "undecided", text + _against(rank, against))
    if has_turned and rank == allowed[-1].rank:
        if against[rank]:
            text = f"The evidence favours rank {rank}, tentatively: {reason}."
            return Choice(rank, "tentative", text + _against(rank, against))
        text = f"The evidence firmly favours rank {rank}: nothing speaks against it, and {reason}."
        return Choice(rank, "firm", text)

    if not passed:
        reason = "it is the simplest, and something speaks against each one"
    text = f"The evidence favours rank {rank}, tentatively: {reason}.{_against(rank + 1, against)}"
    if predictive is not None and predictive.rank > rank:
        highest = str(predictive.rank) if has_turned else f"{predictive.rank} at least"
        text += f" But held-out entries are predicted better up to rank {highest}."
    return Choice(rank, "tentative", text)


def _against(rank: int, against: dict[int, list[str]]) -> str:
    return f" Against rank {rank}: {'; '.join(against[rank])}." if against[rank] else ""


def _most_predictive(rows: Sequence[RankRow]) -> RankRow | None:
    """The lowest rank that no other clearly beats on held-out entries."""
    losses = [row._losses for row in rows if row._losses is not None]
    if len(losses) < len(rows):
        return None
    return next(row for row, own in zip(rows, losses) if not any(is_clearly_lower(other, own) for other in losses))
