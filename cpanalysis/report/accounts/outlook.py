"""What the account of an analysis shows of its outlook: the key figures of the run, and the fates of the components."""

import textwrap
from collections.abc import Sequence

from cpanalysis.report.accounts.components import Fate
from cpanalysis.report.document import KeyFigure, Section
from cpanalysis.report.tables import Table
from cpanalysis.tensor.components import ranges
from cpanalysis.tensor.outlook import CHANGES, DIVERGES, SHIFTS, STAYS, VANISHES, Outlook
from cpanalysis.tensor.verdict import about, least, told_apart

_MEANINGS = {
    DIVERGES: "keeps growing, so do not interpret it",
    VANISHES: "shrinks to nothing",
    CHANGES: "becomes another component",
    SHIFTS: "stays similar, but its shape or size moves",
    STAYS: "keeps its shape and size",
}
_MEASURES = {
    "relative error": "The relative error is the size of what the model leaves unexplained, over that of the data.",
    "penalized error": "The penalized error is the relative error, with the ridge's penalty added.",
    "deviance": "The deviance measures how badly the model fits, and is 0 for a perfect fit.",
}
# The letters of a list of components that fit beside a fate and its meaning, in a line of the terminal.
_LIST_WIDTH = 44
# A row names at most so many of the components with which its own merges.
_MOST_PARTNERS = 4


def run_figures(outlook: Outlook) -> list[KeyFigure]:
    """Where the run's error is and where it is heading, how long that takes, and what it does to the components."""
    figures = [_error_figure(outlook)]
    if outlook.sweeps_to_90 is not None:
        unit = "sweep" if outlook.sweeps_to_90 == 1 else "sweeps"
        figures.append(
            KeyFigure(f"{about(outlook.sweeps_to_90)} {unit}", f"of {outlook.method_title} for 90% of that fall")
        )
    if outlook.action is not None:
        staying = f"{outlook.fates.count(STAYS)} of {len(outlook.fates)}"
        figures.append(KeyFigure(staying, f"components stay as they are{_until(outlook)}"))
    if outlook.better_error is not None:
        better = told_apart(outlook.better_error, outlook.final_error)[0]
        figures.append(KeyFigure(better, f"is the {outlook.measure} of a better model, which new starts found"))
    return figures


def _error_figure(outlook: Outlook) -> KeyFigure:
    first, last = told_apart(outlook.error, outlook.final_error)
    now = "of your model now" if outlook.action else "where the run starts"
    meaning = f"is the {outlook.measure} {now}, and {end_of_run(outlook)}"
    return KeyFigure(f"{first} \N{RIGHTWARDS ARROW} {last}", meaning)


def _until(outlook: Outlook) -> str:
    return "" if outlook.is_complete else f", up to sweep {outlook.horizon:,}"


def about_picture(outlook: Outlook) -> str:
    """What the caption of the run's picture adds on a first screen, which explains each term that it uses."""
    said = ["A sweep is one iteration, which updates every mode once.", _MEASURES.get(outlook.measure, "")]
    if outlook.action is None:
        said.append("This run is from one start of the search, so its components need not be those of the fit below.")
    return " ".join(filter(None, said))


def end_of_run(outlook: Outlook) -> str:
    """What to call the model at the horizon."""
    return "where its run ends" if outlook.is_complete else f"after {outlook.horizon:,} more sweeps"


def fates_section(outlook: Outlook) -> Section:
    """The components by their fate, which takes a few lines at any rank."""
    rows = []
    for fate, meaning in _MEANINGS.items():
        terms = [term for term, own in enumerate(outlook.fates) if own == fate]
        if not terms:
            continue
        listed = ", ".join(map(_bracketed, outlook.groups)) if fate == DIVERGES else ranges(terms)
        first, *more = textwrap.wrap(listed, _LIST_WIDTH, break_on_hyphens=False)
        rows += [[fate, meaning, first], *(["", "", line] for line in more)]
    notes = []
    if any(len(group) > 1 for group in outlook.groups):
        notes.append("Those in brackets cancel each other.")
    if outlook.groups and not outlook.is_proved:
        notes.append("The divergence is seen in the run, and not proved.")
    table = Table(["fate", "what that means", "components"], rows, 3)
    return Section(
        f"Your components, numbered from 0{_until(outlook)}", table=table, notes=[" ".join(notes)] if notes else []
    )


def _bracketed(group: Sequence[int]) -> str:
    return f"({ranges(sorted(group))})" if len(group) > 1 else str(group[0])


def fates_of(outlook: Outlook) -> dict[int, Fate]:
    """That of each component, with its likeness to what it becomes, and any others with which it merges."""
    fates = {}
    for term, (word, cosine) in enumerate(zip(outlook.fates, outlook.congruence)):
        group = next((group for group in outlook.groups if term in group), ())
        partners = sorted(set(group) - {term})
        details = [_likeness(cosine)]
        if len(partners) > _MOST_PARTNERS:
            details.insert(0, f"with {len(partners)} others")
        elif partners:
            details.insert(0, f"with {ranges(partners)}")
        fates[term] = Fate(word, "; ".join(details), min(group, default=0))
    return fates


def fates_in_better(outlook: Outlook) -> dict[int, Fate]:
    """Whether the better minimum has each of the given components."""
    return {
        term: Fate("shared" if term in outlook.shared else "differs", _likeness(cosine))
        for term, cosine in enumerate(outlook.better_congruence)
    }


def _likeness(cosine: float) -> str:
    return f"likeness\N{NO-BREAK SPACE}{least([cosine])}"
