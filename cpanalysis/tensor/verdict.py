"""The words for an outlook: a headline, and short paragraphs for someone who is no mathematician.

They need no x*. Whatever was only followed up to a horizon is said to hold by that sweep. A function returns "" if it
has nothing to say.
"""

from collections.abc import Iterator, Sequence
from math import floor, log10

from cpanalysis.tensor.components import ranges
from cpanalysis.tensor.matching import SAME_COMPONENT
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
)
from cpanalysis.tensor.stops import LIBRARIES

# A sentence names components by up to so many numbers or ranges. Beyond that it counts them.
_MOST_NAMED = 7
# An error gets at least and at most so many digits.
_FEWEST_DIGITS = 4
_MOST_DIGITS = 8
# A library stops "at once" within so many sweeps, since it needs two to see a change.
_AT_ONCE = 2

_FATES = {
    STAYS: ("stays as it is", "stay as they are"),
    SHIFTS: ("shifts a little", "shift a little"),
    CHANGES: ("changes", "change"),
    VANISHES: ("vanishes", "vanish"),
}


def headline(outlook: Outlook, *, is_converged: bool) -> str:
    """For a given model: whether to keep it, run it on or start again, and why."""
    if outlook.action == KEEP:
        if is_converged:
            return "Keep this model: it has converged."
        return "Keep this model: more sweeps would change next to nothing."
    if outlook.action == RUN_ON:
        return f"Run this model on: {_what_is_to_change(outlook)}."
    if outlook.better_error is not None:
        shares = _of_all(len(outlook.shared), outlook)
        return f"Start again: new starts find a better model, which shares {shares}."
    if not outlook.groups:
        return "Start again: this model leads to no proper minimum, so its components cannot be trusted."

    diverging = _terms(outlook, DIVERGES)
    if outlook.is_proved:
        how = _with_verb(diverging, "diverges", "merge and diverge")
        return f"Start again: {how}, so more sweeps will never finish this model."
    how = _with_verb(diverging, "is seen to diverge", "are seen to merge and diverge")
    return f"Start again: {how}, and {outlook.horizon:,} more sweeps do not finish this model."


def _what_is_to_change(outlook: Outlook) -> str:
    moving = len(outlook.fates) - len(_terms(outlook, STAYS))
    when = "" if outlook.is_complete else f" by sweep {outlook.horizon:,}"
    if moving:
        return f"it is not finished, and {_of_all(moving, outlook)} will still change{when}"
    return f"its components keep their shape{when}, but it is not finished"


def about_course(outlook: Outlook) -> Iterator[str]:
    """For a given model, the paragraphs on the fall of the error, the components, and other libraries."""
    yield sentences(_about_fall(outlook), _about_swamps(outlook))
    yield sentences(_about_fates(outlook), _about_groups(outlook))
    yield _about_other_run(outlook) or _about_stops(outlook)


def about_best_run(outlook: Outlook, start: str) -> str:
    """For a fit from a rank that has no law, the course of a run from the search's `start`."""
    lead = f"{outlook.method_title} was followed from {start}."
    if outlook.sweeps_to_90 is None:
        return f"{lead} Its {outlook.measure} stays at {outlook.error:.{_FEWEST_DIGITS}g}."
    return sentences(lead, _about_fall(outlook), _about_swamps(outlook), _about_groups(outlook))


# The error.


def _about_fall(outlook: Outlook) -> str:
    first, last = told_apart(outlook.error, outlook.final_error)
    horizon = f"{outlook.horizon:,}"
    if outlook.sweeps_to_90 is None or outlook.sweeps_to_99 is None:
        when = "" if outlook.is_complete else f" up to sweep {horizon}"
        return f"Its {outlook.measure} stays at {first}{when}."

    fall = f"falls from {first} to {last}, or by {_percent(outlook.fall)}"
    if outlook.is_complete:
        error = f"Its {outlook.measure} still {fall}."
    else:
        error = f"By sweep {horizon}, which is not the end, its {outlook.measure} {fall}."
    counts = f"{_sweeps(outlook.sweeps_to_90)} for 90% of that fall, and {about(outlook.sweeps_to_99)} for 99%"
    return f"{error} {outlook.method_title} needs {counts}."


def _about_swamps(outlook: Outlook) -> str:
    if not outlook.swamps:
        return "It meets no swamp (a pause before a further fall)." if outlook.sweeps_to_90 else ""
    first, last = outlook.swamps[0]
    others = len(outlook.swamps) - 1
    if outlook.in_swamp:
        text = f"It is in a swamp now: the error hardly moves until sweep {about(last)}, and then falls again"
    else:
        text = f"From sweep {about(first)} to {about(last)} it is in a swamp, where it only seems to have finished"
    if not others:
        return f"{text}."
    return f"{text}; {others} more {'follows' if others == 1 else 'follow'}."


# The components.


def _about_fates(outlook: Outlook) -> str:
    if set(outlook.fates) == {STAYS}:
        clauses = [f"every component stays as it is (congruence {least(outlook.congruence)} or more, of 1)"]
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
        return f"{_capital(subject)} seen to grow where the data cannot hold the model back."

    subject = _named(diverging)
    how = ""
    if len(groups) > 1:
        how = f", in {len(groups)} groups"
        if len(diverging) <= _MOST_NAMED:
            how = f" ({'; '.join(map(ranges, groups))})"
    verb = "merge and diverge" if outlook.is_proved else "are seen, not proved, to merge and diverge"
    return f"{_capital(subject)} {verb}{how}: they grow while cancelling each other, and mean nothing one by one."


# Other libraries.


def _about_stops(outlook: Outlook) -> str:
    clauses = []
    for library, stop in outlook.stops.items():
        whose = f"{LIBRARIES[library]}'s"
        subject = whose if clauses else f"{whose} default tolerance would stop it"
        clauses.append(f"{subject} {_when(stop)}, {_how_wrong(stop)}")
    return f"{'; '.join(clauses)}." if clauses else ""


def _when(stop: Stop) -> str:
    return "at once" if stop.sweep <= _AT_ONCE else f"at sweep {about(stop.sweep)}"


def _how_wrong(stop: Stop) -> str:
    wrong = sum(cosine < SAME_COMPONENT for cosine in stop.congruence)
    if not wrong:
        return "with every component in shape"
    count = "1 component" if wrong == 1 else f"{wrong} components"
    return f"with {count} still to change (congruence down to {least(stop.congruence)}, of 1)"


def _about_other_run(outlook: Outlook) -> str:
    """It takes the place of the libraries' tolerances, which would not be applied to the analyzed iteration."""
    other = outlook.other_run
    if other is None:
        return ""
    error = told_apart(other.final_error, outlook.final_error)[0]
    course = f"ends at {error}" if other.is_complete else f"is at {error} after {_sweeps(other.horizon)}"
    if other.sweeps_to_90 is not None:
        course += f", and needs {about(other.sweeps_to_90)} for 90% of its own fall"
    text = f"{other.who} does not keep to these counts: it {course}."
    if other.stop is None:
        return text
    error = told_apart(other.stop.error, outlook.final_error)[0]
    return f"{text} TensorLy's default tolerance would stop it {_when(other.stop)}, at {error}."


# Other minima.


def about_better(outlook: Outlook, reached: float) -> str:
    """`reached` is the error to which the given model leads."""
    if outlook.better_error is None:
        return ""
    better, own = told_apart(outlook.better_error, reached)
    text = f"A better minimum has {outlook.measure} {better}, where this model leads to {own}."
    if len(outlook.shared) == len(outlook.fates):
        return f"{text} It shares every component."
    if not outlook.shared:
        return f"{text} It shares no component."
    return f"{text} It shares {_named(outlook.shared)}."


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
        return f"{whose} one component" if count else "no component with it"
    share = {0: "none", total: "all"}.get(count, str(count))
    return f"{share} of {whose} {total} components"


def told_apart(first: float, second: float) -> tuple[str, str]:
    """Two errors, with enough digits to show two of their difference."""
    digits = _FEWEST_DIGITS
    if first != second:
        needed = 2 + floor(log10(max(first, second))) - floor(log10(abs(first - second)))
        digits = min(max(digits, needed), _MOST_DIGITS)
    return _in_digits(first, digits), _in_digits(second, digits)


def _in_digits(error: float, digits: int) -> str:
    return f"{error:,.0f}" if error >= 10 ** (digits - 1) else f"{error:.{digits}g}"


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


def sentences(*texts: str) -> str:
    """A paragraph of those that are not empty."""
    return " ".join(filter(None, texts))
