"""`scan_ranks`: the evidence for and against each rank."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import partial
from itertools import islice, pairwise
from numbers import Integral
from typing import Any

from numpy.typing import NDArray

from cpanalysis.analysis.tensor.analysis import Analysis
from cpanalysis.analysis.tensor.held_out import held_out_losses
from cpanalysis.analysis.tensor.rank_choice import HALVES_DISAGREE, LOW_CONSISTENCY, NO_HALF, Choice, choose
from cpanalysis.analysis.tensor.rank_evidence import noise_gain
from cpanalysis.analysis.tensor.split_half import split_half_similarity
from cpanalysis.display.displayed import Displayed, Progress
from cpanalysis.display.ranks import rank_sections
from cpanalysis.fitting.seeds import generator
from cpanalysis.fitting.setup import Modes, SomeModes, set_up
from cpanalysis.fitting.symptoms import removed_terms
from cpanalysis.iteration.rates import per_digit
from cpanalysis.limits import LimitError
from cpanalysis.source import Source
from cpanalysis.spectra import Route
from cpanalysis.tensors.curvature import PointKind
from cpsolvers import Status
from cpsolvers.engine import positive_integer, require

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
class RankScan(Displayed):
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

    _sections = staticmethod(rank_sections)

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
