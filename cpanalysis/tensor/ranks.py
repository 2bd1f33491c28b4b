"""The error of a rank on entries that its fit has not seen (Louwerse, Smilde and Kiers 1999).

Whether two halves of the samples, fitted apart, give the same components (Harshman and Lundy 1984).

The rule by which a scan names the best supported rank.

`scan_ranks`: the evidence for and against each rank.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from itertools import islice, pairwise
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.rates import per_digit
from cpanalysis.engine.spectra import Route
from cpanalysis.limits import LimitError
from cpanalysis.results import Progress, Result
from cpanalysis.seeds import generator
from cpanalysis.source import Source
from cpanalysis.tensor.analysis import Analysis
from cpanalysis.tensor.components import removed_terms
from cpanalysis.tensor.curvature import PointKind
from cpanalysis.tensor.diagnosis import noise_gain
from cpanalysis.tensor.limit import EXACT
from cpanalysis.tensor.posing import Modes, SomeModes, set_up
from cpanalysis.tensor.run import solve
from cpanalysis.tensor.search import EFFORT, Endpoint, Search
from cpanalysis.tensor.uncertainty import Residuals
from cpsolvers import Status
from cpsolvers.engine import (
    Auto,
    DampedNewton,
    ModelPoint,
    Problem,
    Stopping,
    Structure,
    as_data,
    full,
    positive_integer,
    require,
)

# The entries fall into so many folds. As many are held out in turn as it takes to try the second number of entries.
_FOLDS, _ENOUGH = 10, 10_000
_MOST_ENTRIES = 10**7
# A refit starts at the model of all the entries, and needs few digits.
_REFIT = Stopping(1e-6, 15)
# A count where the model is zero would cost infinitely much, so the model is raised by this share of the mean count.
_FLOOR = 1e-3


def held_out_losses(point: ModelPoint, seed: int | None) -> NDArray | None:
    """The loss of each entry that was held out, in units in which their sum is a squared relative error.

    With one seed, every rank of a tensor gets the same entries. None if the tensor is too large or too small for it.
    """
    data = point.problem.data
    if data.is_chunked or data.size > _MOST_ENTRIES:
        return None
    values, weights, _ = Residuals.at(point)
    folds = generator(seed).spawn(2)[1].permutation(values.size).reshape(values.shape) % _FOLDS
    losses, sizes = [], []
    for fold in range(min(_FOLDS, -(-_FOLDS * _ENOUGH // values.size))):
        is_held = (folds == fold) & (weights > 0)
        try:
            rest = as_data(values, weights=weights * ~is_held, loss=data.loss)
        except ValueError:  # a slice would have no entry left
            continue
        blocks = [block / rest.scale ** (1 / values.ndim) for block in point.blocks]
        end, status, _ = solve(DampedNewton(1e-5), point.problem.on(rest).point(blocks), _REFIT)
        if status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        seen, model = values[is_held], rest.scale * full(end.factors)[is_held]
        if data.loss == "squares":
            losses.append(weights[is_held] * np.abs(seen - model) ** 2)
            sizes.append(weights[is_held] @ np.abs(seen) ** 2)
        else:
            model = model + _FLOOR * values.mean()
            losses.append(2 * weights[is_held] * (seen * np.log(np.where(seen > 0, seen / model, 1)) - seen + model))
            sizes.append(weights[is_held] @ seen)
    return np.concatenate(losses) / sum(sizes) if sum(sizes) else None


def is_clearly_lower(losses: NDArray, other: NDArray) -> bool:
    """Whether the first rank predicts better than the second by more than the standard error of the difference."""
    gains = other - losses
    return bool(gains.sum() > np.sqrt(len(gains)) * gains.std() + 1e-16)


def split_half_similarity(point: ModelPoint, mode: int, seed: int | None) -> float | None:
    """The congruence, over the other modes, of the worst-matched pair of components: 1 if the halves agree.

    The halves are the even and the odd slices. None if they are too small, or one of them has no minimum.
    """
    from scipy.optimize import linear_sum_assignment

    size = point.problem.data.shape[mode]
    if size < 4:
        return None
    halves = []
    for first in (0, 1):
        if (half := _fitted_half(point, mode, np.arange(first, size, 2), seed)) is None:
            return None
        halves.append([_unit_rows(block) for n, block in enumerate(half.blocks) if n != mode])
    cosines = np.prod([np.abs(one.conj() @ other.T) for one, other in zip(*halves)], axis=0)
    return float(min(1.0, cosines[linear_sum_assignment(cosines, maximize=True)].min()))


def _unit_rows(block: np.ndarray) -> np.ndarray:
    return block / np.maximum(np.linalg.norm(block, axis=1, keepdims=True), 1e-300)


def _fitted_half(point: ModelPoint, mode: int, indices: np.ndarray, seed: int | None) -> ModelPoint | None:
    """The best minimum from fresh starts and from the whole tensor's own model."""
    whole = point.problem
    try:
        weights = None if whole.data.weights is None else whole.data.weights[(slice(None),) * mode + (indices,)]
        data = as_data(whole.data.subset(mode, indices), weights=weights, loss=whole.data.loss)
    except ValueError:  # the half is all zero, or has a wholly missing slice
        return None
    problem = Problem(
        data, Structure.of(data.shape, whole.structure.rank, whole.structure.is_complex), whole.constraints
    )
    blocks = [b[:, indices] * (whole.data.scale / data.scale) if n == mode else b for n, b in enumerate(point.blocks)]
    search = Search(problem, 200, None)
    search.explore("random", seed, None, EFFORT / 6)
    search.add(Endpoint(end := solve(Auto(redraws=0), problem.balanced_point(blocks), Stopping(1e-9, 200)), []))
    if end.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return search.minima[0].outcome.point if search.minima else None


if TYPE_CHECKING:
    from cpanalysis.tensor.ranks import RankRow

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


MAX_RANKS = 200
CONSISTENT, SIMILAR = 70.0, 0.9
"""The core consistency and the split-half similarity from which a rank passes."""

# The halves of fewer samples seldom hold every component.
_FEWEST_SAMPLES = 8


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
    def _choice(self) -> Choice:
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
            "interrupted": self.interrupted,
            "ranks": [row.to_dict() for row in self.rows],
        }

    def __repr__(self) -> str:
        return f"RankScan(ranks {[row.rank for row in self.rows]}, favoured={self.favoured})"


def scan_ranks(
    tensor: Any,
    ranks: Iterable[int] = range(1, 7),
    *,
    init: str | None = None,
    seed: int | None = 0,
    mask: Any = None,
    nonnegative: Modes = False,
    ridge: float = 0.0,
    weights: Any = None,
    loss: str | None = None,
    center: SomeModes | None = None,
    scale: SomeModes | None = None,
    starts: int | None = None,
    max_iter: int = 2000,
    route: Route = "auto",
    split_mode: int | None = None,
    progress: Progress | None = None,
) -> RankScan:
    """Search for the best minimum at each rank, and weigh the evidence. After Ctrl-C, the ranks done are kept.

    Args:
        tensor: As for `fit`.
        ranks: The ranks to try.
        init: A kind of start, as for `fit`.
        seed: Seeds the starts, and the choice of the entries that are held out.
        mask: As for `fit`.
        nonnegative: As for `fit`.
        ridge: As for `fit`.
        weights: As for `fit`.
        loss: As for `fit`.
        center: As for `fit`.
        scale: As for `fit`.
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
    setup = set_up(
        tensor, wanted[-1], init, mask, nonnegative, ridge, weights=weights, loss=loss, center=center, scale=scale
    )
    order = setup.problem.structure.order
    require(isinstance(setup.init, str), "init", "a kind of start, such as 'random'", init)
    if split_mode is None:
        shape = setup.problem.structure.shape
        split_mode = 0 if shape[0] >= _FEWEST_SAMPLES else shape.index(max(shape))
    is_mode = isinstance(split_mode, Integral) and -order <= split_mode < order
    require(is_mode, "split_mode", f"a mode from 0 to {order - 1}", split_mode)
    rows: list[RankRow] = []
    folds = int(generator(seed).integers(2**62)) if seed is None else seed  # all ranks hold out the same entries
    try:
        for rank in wanted:
            report = progress and partial(_report, progress, rank)
            settings: dict[str, Any] = {"seed": seed, "max_iter": max_iter, "route": route, "starts": starts}
            analysis = Analysis(setup._replace(problem=setup.problem.at_rank(rank)), progress=report, **settings)
            if analysis.run.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            rows.append(_row(analysis, rows, split_mode % order, folds))
    except KeyboardInterrupt:
        if not rows:
            raise
    return RankScan(rows, split_mode % order, setup.source, len(rows) < len(wanted))


def _report(progress: Progress, rank: int, text: str) -> None:
    progress(f"rank {rank}: {text}")


def _checked_ranks(ranks: Iterable[int]) -> list[int]:
    require(isinstance(ranks, Iterable), "ranks", "a sequence such as range(1, 7)", ranks)
    listed = [positive_integer(rank, "a rank") for rank in islice(ranks, MAX_RANKS + 1)]
    if len(listed) > MAX_RANKS:
        raise LimitError(f"a scan takes at most {MAX_RANKS} ranks")
    require(bool(listed), "ranks", "at least one rank", ranks)
    return sorted(set(listed))


def _gains(errors: dict[int, float]) -> dict[int, float]:
    """What each rank takes off the squared error of the one before it in the scan, for each component that it adds."""
    known = {0: 1.0} | errors if 1 in errors else errors
    return {rank: (known[below] ** 2 - known[rank] ** 2) / (rank - below) for below, rank in pairwise(known)}


def _row(analysis: Analysis, lower: list[RankRow], mode: int, seed: int | None) -> RankRow:
    searched, diagnosis = analysis._located.searched, analysis.diagnosis
    point, rank, error = analysis._located.local.point, analysis.model.rank, analysis.relative_error
    is_proper = analysis.point in (PointKind.MINIMUM, PointKind.KINK)
    is_needed = error < 1e-9 and analysis.rho is not None and not diagnosis.rank_too_high  # exact, on a continuum
    consistency = diagnosis.core_consistency
    similarity = split_half_similarity(point, mode, seed) if is_proper else None
    fits = [each.run for each in (*(row.analysis for row in lower), analysis)]
    gains = _gains({run.model.rank: (2 * (run.objective - run.penalty)) ** 0.5 for run in fits})
    gain, sound = gains.get(rank), [gains[row.rank] for row in lower if row.rank in gains and not row.objections]
    is_slight = gain is not None and bool(sound) and gain < sound[-1] / 100
    is_disputed = is_proper and 3 * searched.agreed <= 2 * searched.starts
    latest = next((row.core_consistency for row in reversed(lower) if row.core_consistency is not None), 100)
    can_be_halved = is_proper and any(row.split_half is not None for row in lower)
    losses = held_out_losses(point, seed)
    objections = {
        "its components diverge": diagnosis.diverging,
        "it has no proper minimum": not is_proper and not diagnosis.diverging and not is_needed,
        "fits that diverge go lower": is_proper and searched.diverging,
        "the ridge removes a component": removed_terms(point),
        "its last component gains no more than it would on noise": gain is not None
        and point.problem.data.loss == "squares"
        and gain < max(1e-18, noise_gain(point.problem, error)),
        LOW_CONSISTENCY: consistency is not None and consistency < CONSISTENT,
        "core consistency is undefined, and was low before": is_proper and consistency is None and latest < CONSISTENT,
        "it adds little, and the starts disagree": is_slight and is_disputed,
        NO_HALF: can_be_halved and similarity is None,
        HALVES_DISAGREE: similarity is not None and similarity < SIMILAR,
    }
    return RankRow(
        rank,
        error,
        "diverging" if diagnosis.diverging else str(analysis.point),
        analysis.verdict,
        analysis.rho,
        per_digit(analysis.rho),
        analysis.condition_number,
        searched.agreed if is_proper else 0,
        searched.starts,
        consistency,
        similarity,
        tuple(text for text, holds in objections.items() if holds),
        analysis,
        None if losses is None else float(losses.sum()) ** 0.5,
        losses,
    )
