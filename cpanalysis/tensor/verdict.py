"""The verdict of a tensor's analysis: a headline, and short paragraphs for someone who is no mathematician.

The course of a run needs no x*. Whatever was only followed up to a horizon is said to hold by that sweep.
A function returns "" if it has nothing to say.
"""

from collections.abc import Iterator, Mapping, Sequence
from math import floor, log10
from typing import NamedTuple

from cpanalysis.engine.law import LawKind
from cpanalysis.engine.rates import Rate
from cpanalysis.engine.regimes import Regime
from cpanalysis.tensor.components import about_removal, ranges
from cpanalysis.tensor.curvature import STATIONARY
from cpanalysis.tensor.divergence import Divergence
from cpanalysis.tensor.libraries import LIBRARIES
from cpanalysis.tensor.matching import SAME_COMPONENT
from cpanalysis.tensor.next_steps import about_no_better, about_no_minimum, about_starts
from cpanalysis.tensor.outlook import (
    CHANGES,
    DIVERGES,
    KEEP,
    RUN_ON,
    SHIFTS,
    STAYS,
    VANISHES,
    Outlook,
    Stop,
    error_of,
    title_of,
)
from cpanalysis.tensor.search import Search
from cpanalysis.tensor.smooth import SmoothMinimum
from cpanalysis.wording import speed
from cpsolvers import Status

# A sentence names components by up to so many numbers or ranges. Beyond that it counts them.
_MOST_NAMED = 7
# The headline names at most so many.
_MOST_IN_HEADLINE = 4
# An error gets at least and at most so many digits.
_FEWEST_DIGITS = 4
_MOST_DIGITS = 8
# A library stops "at once" within so many sweeps, since it needs two to see a change.
_AT_ONCE = 2

_SWAMP = "swamp (a pause before a further fall)"
_FATES = {
    STAYS: ("stays as it is", "stay as they are"),
    SHIFTS: ("shifts a little", "shift a little"),
    CHANGES: ("changes", "change"),
    VANISHES: ("vanishes", "vanish"),
}


class Verdict(NamedTuple):
    """The parts of a verdict, which a report lays out separately."""

    headline: str
    paragraphs: list[str]
    on_limit: str = ""
    """For a given model, the rate or the law of the point that its run approaches."""
    opens_with_headline: bool = False
    """From a rank the headline only sums up the first paragraph, so the running text does without it."""
    note: str = ""
    step: str = ""

    @property
    def text(self) -> str:
        opening = self.headline if self.opens_with_headline else ""
        return _sentences(opening, *self.paragraphs, self.on_limit, self.note, self.step)


def of_given(
    outlook: Outlook | None, search: Search, regime: Regime, rivals: Mapping[str, Rate], left_out: Mapping[str, str]
) -> Verdict:
    """For a given model: what to do, the course of its run, other minima, and then the rate or the law."""
    if outlook is None:
        cause = left_out.get("outlook", "the analysis was interrupted")
        headline = f"What becomes of this model is not known, because {cause}."
        paragraphs = []
    else:
        is_converged = search.given is not None and search.given.converged
        headline = _headline(outlook, is_converged)
        paragraphs = _about_course(outlook, is_converged)
    if regime.law.dimension:
        paragraphs.append("Infinitely many other models fit as well, so the data do not determine the components.")
    if "better" not in left_out:
        paragraphs.append(_about_better(outlook, search) or about_no_better(search))
    on_limit = _sentences(_about_end(search, regime), *_remarks(search, regime, rivals))
    return Verdict(headline, list(filter(None, paragraphs)), on_limit, opens_with_headline=True)


def _about_course(outlook: Outlook, is_converged: bool) -> list[str]:
    """A model that is to be kept needs few words, and one that is at rest needs none."""
    if is_converged and set(outlook.fates) <= {STAYS, VANISHES}:
        return []
    if outlook.action == KEEP:
        return [_sentences(_about_error(outlook), _about_fates(outlook))]
    components = _sentences(_about_fates(outlook), _about_groups(outlook))
    return [_about_fall(outlook), components, _about_other_run(outlook) or _about_stops(outlook)]


def of_point(
    outlook: Outlook | None, search: Search, regime: Regime, rivals: Mapping[str, Rate], *, is_minimum: bool
) -> Verdict:
    """For a fit from a rank: the rate or the law, what the starts found and, without a law, the course of a run."""
    paragraphs = [
        _sentences(_about_like(search), regime.verdict, _why_unfinished(search), *_remarks(search, regime, rivals)),
        about_starts(search) if is_minimum else about_no_minimum(search),
    ]
    if outlook is not None:
        paragraphs.append(_about_best_run(outlook, search, regime))
    return Verdict(regime.headline, list(filter(None, paragraphs)))


def _headline(outlook: Outlook, is_converged: bool) -> str:
    if outlook.action == KEEP:
        if is_converged:
            return "Keep this model: it has converged."
        return "Keep this model: more sweeps would change next to nothing."
    if outlook.action == RUN_ON:
        return f"Run this model on: {_what_is_to_change(outlook)}."
    if outlook.better_error is not None:
        return f"Start again: a better fit exists, which shares {_of_all(len(outlook.shared), outlook, 'your')}."
    if not outlook.groups:
        return "Start again: running this model on found no proper minimum, so its components cannot be trusted."

    diverging = _terms(outlook, DIVERGES)
    subject = _named(diverging) if len(diverging) <= _MOST_IN_HEADLINE else _of_all(len(diverging), outlook)
    growth = "keeps growing" if len(diverging) == 1 else "keep growing"
    if len(diverging) > len(outlook.groups):
        growth += " while cancelling each other"
    if outlook.is_proved:
        return f"Start again: {subject} {growth}, so more sweeps will never finish this model."
    return f"Start again: {subject} {growth}, and this model is still not finished by sweep {outlook.horizon:,}."


def _what_is_to_change(outlook: Outlook) -> str:
    moving = len(outlook.fates) - len(_terms(outlook, STAYS))
    if moving:
        when = "" if outlook.is_complete else f" by sweep {outlook.horizon:,}"
        return f"it is not finished, and {_of_all(moving, outlook)} will still change{when}"
    when = "" if outlook.is_complete else f" up to sweep {outlook.horizon:,}"
    return f"it is not finished, though its components keep their shape{when}"


def _why_unfinished(search: Search) -> str:
    run = search.run
    if run.status in (Status.CONVERGED, Status.DIVERGED) or run.gradient_norm <= STATIONARY:
        return ""
    if search.is_cut_short:
        return "The work allowed for finishing the fit was spent."
    return f"{_capital(run.status.message)}."


def _about_best_run(outlook: Outlook, search: Search, regime: Regime) -> str:
    lead = f"{outlook.method_title} was followed from {search.trajectory_start}."
    components = "" if regime.law.groups else _about_groups(outlook)
    if outlook.sweeps_to_90 is not None and not search.leads_to_result:
        components = "That run does not come to the components of this fit."
        if outlook.groups:
            diverging = _of_all(len(_terms(outlook, DIVERGES)), outlook)
            components = f"That run has other components than this fit, and is seen to diverge in {diverging}."
    return _sentences(lead, _about_fall(outlook), components)


def _remarks(search: Search, regime: Regime, rivals: Mapping[str, Rate]) -> Iterator[str]:
    """What follows a rate: those of other libraries' iterations, and any components that a ridge has removed."""
    for name, rate in rivals.items():
        who = regime.others[name]
        if rate.rho is None:
            yield f"{who} has a rate of its own; base={name!r} (--base {name}) analyzes it."
        else:
            yield f"{who} converges {speed(rate.rho, rate.error or 0.0)}."
    if regime.iteration is not None:
        yield about_removal(search.local.point)


# The error.


def _about_fall(outlook: Outlook) -> str:
    if outlook.sweeps_to_90 is None or outlook.sweeps_to_99 is None:
        return _about_error(outlook)
    counts = f"{_sweeps(outlook.sweeps_to_90)} for 90% of that fall, and {about(outlook.sweeps_to_99)} for 99%"
    return f"{_about_error(outlook)} {outlook.method_title} needs {counts}. {_about_swamps(outlook)}"


def _about_error(outlook: Outlook) -> str:
    first, last = told_apart(outlook.error, outlook.final_error)
    if outlook.sweeps_to_90 is None:
        when = "" if outlook.is_complete else f" up to sweep {outlook.horizon:,}"
        return f"Its {outlook.measure} stays at {_in_digits(outlook.error, _FEWEST_DIGITS)}{when}."
    fall = f"falls by {_percent(outlook.fall)}, from {first} to {last}"
    if outlook.is_complete:
        return f"Its {outlook.measure} still {fall}."
    return f"By sweep {outlook.horizon:,} (not the end) its {outlook.measure} {fall}."


def _about_swamps(outlook: Outlook) -> str:
    if not outlook.swamps:
        return f"It meets no {_SWAMP}."
    first, last = outlook.swamps[0]
    text = f"It meets a {_SWAMP} from sweep {about(first)} to {about(last)}"
    if outlook.in_swamp:
        text = f"It is in a {_SWAMP} until sweep {about(last)}"
    others = len(outlook.swamps) - 1
    return f"{text}, with {others} more to come." if others else f"{text}."


# The components.


def _about_fates(outlook: Outlook) -> str:
    if set(outlook.fates) == {STAYS}:
        clauses = [f"every component stays as it is, with a likeness of at least {least(outlook.congruence)} of 1"]
    else:
        present = [fate for fate in _FATES if fate in outlook.fates]
        clauses = [_with_verb(_terms(outlook, fate), *_FATES[fate]) for fate in present]
    if not clauses:
        return ""
    text = "; ".join(clauses)
    return f"{_capital(text)}." if outlook.is_complete else f"By then {text}."


def _about_groups(outlook: Outlook) -> str:
    groups = outlook.groups
    if not groups:
        return ""
    diverging = _terms(outlook, DIVERGES)
    if len(diverging) == len(groups):
        subject = _with_verb(diverging, "is", "are")
        return f"{_capital(subject)} seen to diverge, by growing where no data hold the model back."

    subject = _named(diverging)
    how = ""
    if len(groups) > 1:
        how = f", in {len(groups)} groups"
        if len(diverging) <= _MOST_NAMED:
            how = f" ({'; '.join(map(ranges, groups))})"
    verb = "merge and diverge" if outlook.is_proved else "are seen, not proved, to merge and diverge"
    text = f"{_capital(subject)} {verb}{how}: they grow while cancelling each other, and mean nothing one by one."
    return f"{text} The rest settle in the end." if outlook.is_proved and len(diverging) < len(outlook.fates) else text


# Other libraries.


def _about_like(search: Search) -> str:
    like = search.posed.like
    return "" if like is None else f"The iteration is that of {LIBRARIES[like.function.library]}'s {like.title}."


def _about_stops(outlook: Outlook) -> str:
    clauses: list[str] = []
    for library, stop in outlook.stops.items():
        whose = f"{LIBRARIES[library]}'s"
        subject = whose if clauses else f"{whose} {outlook.tolerance or 'default tolerance'} stops it"
        clauses.append(f"{subject} {_when(stop)}, {_how_wrong(stop, outlook)}")
    return f"{'; '.join(clauses)}." if clauses else ""


def _when(stop: Stop) -> str:
    return "at once" if stop.sweep <= _AT_ONCE else f"near sweep {about(stop.sweep)}"


def _how_wrong(stop: Stop, outlook: Outlook) -> str:
    """Where the run has no known end, components that look final may not be."""
    wrong = sum(cosine < SAME_COMPONENT for cosine in stop.congruence)
    if not wrong:
        return "with the components in shape" if outlook.is_complete else "though it has not converged"
    count = "1 component" if wrong == 1 else f"{wrong} components"
    return f"with {count} still to change (likeness down to {least(stop.congruence)} of 1)"


def _about_other_run(outlook: Outlook) -> str:
    """It takes the place of the libraries' tolerances, which would not be applied to the analyzed iteration."""
    other = outlook.other_run
    if other is None:
        return ""
    error = told_apart(other.final_error, outlook.final_error)[0]
    course = f"is at {error} after {_sweeps(other.horizon)}"
    if other.is_complete:
        course = f"ends at {error}, and needs {_sweeps(other.sweeps_to_90 or 1)} for 90% of that fall"
    text = f"{other.who} has counts of its own: it {course}"
    if other.stop is None:
        return f"{text}."
    error = told_apart(other.stop.error, outlook.final_error)[0]
    return f"{text}; its default tolerance stops it {_when(other.stop)}, at {error}."


# Where the run leads.


def _about_better(outlook: Outlook | None, search: Search) -> str:
    if search.better is None:
        return ""
    better, own = told_apart(error_of(search.better), error_of(search.run))
    text = f"A better minimum has {search.trajectory.measure} {better}, where this model leads to {own}"
    if outlook is None or not outlook.shared:
        return f"{text}."
    return f"{text}; it shares {_named(outlook.shared)}."


def _about_end(search: Search, regime: Regime) -> str:
    """The rate or the law, as that of the point which a given model's run approaches."""
    law = regime.law
    if search.given is None or (law.kind is LawKind.UNKNOWN and not law.groups):
        return _sentences(_about_like(search), regime.verdict, _why_unfinished(search) if search.max_iter else "")

    point = "a point x*"
    pace = _sentences(_about_like(search), regime.verdict)
    if isinstance(regime, Divergence):
        point = f"a limit with relative error {law.relative_error:.8g}, which no model of this rank attains"
        pace = regime.about_law()
    elif isinstance(regime, SmoothMinimum) and not law.dimension:
        spectrum = regime.iteration.spectrum
        point = f"a minimum with {search.trajectory.measure} {error_of(search.run):.8g}"
        pace = f"{title_of(search)} converges to it {speed(spectrum.rho, spectrum.error)}."

    if search.given.converged:
        return f"It is at {point}. {pace}"
    if search.leads_to_result:
        return f"The run tends to {point}. {pace}"
    return f"The run may end elsewhere, but a quicker method goes on to {point}. {pace}"


# Phrases.


def _terms(outlook: Outlook, fate: str) -> list[int]:
    return [term for term, own in enumerate(outlook.fates) if own == fate]


def _named(terms: Sequence[int]) -> str:
    listed = ranges(terms)
    if len(terms) == 1:
        return f"component {listed}"
    if listed.count(",") < _MOST_NAMED:
        return f"components {listed}"
    return f"{len(terms)} components"


def _with_verb(terms: Sequence[int], singular: str, plural: str) -> str:
    return f"{_named(terms)} {singular if len(terms) == 1 else plural}"


def _of_all(count: int, outlook: Outlook, whose: str = "its") -> str:
    total = len(outlook.fates)
    if total == 1:
        return f"{whose} one component" if count else "no component"
    share = {0: "none", total: "both" if total == 2 else "all"}.get(count, str(count))
    return f"{share} of {whose} {total} components"


def told_apart(first: float, second: float) -> tuple[str, str]:
    """Two errors, with enough digits to show two of their difference."""
    digits = _FEWEST_DIGITS
    if first != second:
        needed = 2 + floor(log10(max(first, second))) - floor(log10(abs(first - second)))
        digits = min(max(digits, needed), _MOST_DIGITS)
    return _in_digits(first, digits), _in_digits(second, digits)


def _in_digits(error: float, digits: int) -> str:
    return f"{error:,.0f}" if error >= 10 ** (digits - 1) else f"{error:#.{digits}g}"


def _percent(share: float) -> str:
    return "under 0.01%" if share < 1e-4 else f"{float(f'{100 * share:.2g}'):g}%"


def least(cosines: Sequence[float]) -> str:
    """Rounded down, so that it is 1 only if it is."""
    return f"{floor(100 * min(cosines)) / 100:.2f}"


def about(count: int) -> str:
    """Counts are good to some percent, so they get two digits, or three below a thousand."""
    return str(count) if count < 1000 else f"{float(f'{count:.2g}'):,.0f}"


def _sweeps(count: int) -> str:
    return "1 sweep" if count == 1 else f"{about(count)} sweeps"


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


def _sentences(*texts: str) -> str:
    return " ".join(filter(None, texts))
