"""The methods of an analysis on one scale: the work that each needs for a digit of accuracy."""

from cpanalysis.report.methods import in_words, is_accelerated, step_word
from cpanalysis.report.overview import Bar
from cpanalysis.report.tables import Section, Table
from cpanalysis.results import Fields
from cpanalysis.wording import rounded, settings_text

# The gain over which a method that has no rate of its own is forecast and measured.
_DIGITS = 6


def base_of(result: Fields) -> str:
    """The key of the plain iteration, whose rate is listed first."""
    return next(iter(result["rates"]))


def coefficients(rate: Fields) -> Fields:
    return {key: rate[key] for key in ("alpha", "beta", "omega", "damping") if key in rate}


def step_costs(result: Fields) -> dict[str, float] | None:
    """The time of each method's step over that of a plain step, if the runs tell."""
    ranking = result["advice"]["ranking"] if result["advice"] else []
    seconds = {entry["method"]: entry["seconds"] / entry["iterations"] for entry in ranking}
    if not (plain := seconds.get(base := base_of(result))):
        return None
    # An accelerated step contains a plain one, so if it seems quicker, the machine was busy during the plain run.
    return {name: max(own / plain, 1 if is_accelerated(name, base) else 0) for name, own in seconds.items()}


def work_bars(result: Fields, most: int | None = None) -> list[Bar]:
    """The `most` methods that need the least work, the best first, and the plain iteration wherever it stands."""
    rates, runs, forecasts, base = result["rates"], result["runs"], result["forecasts"], base_of(result)
    bars = []
    for name, cost in (step_costs(result) or dict.fromkeys(rates | forecasts | runs, 1.0)).items():
        rate, run = rates.get(name), runs.get(name, {})
        if rate:
            steps = [rate["iterations_per_digit"], run.get("measured_iterations_per_digit")]
        else:
            counts = (forecasts.get(name) or {}).get("median"), run.get("iterations_for_six_digits")
            steps = [count and count / _DIGITS for count in counts]
        if any(steps) and (name == base or not run.get("contradicts")):
            predicted, measured = (cost * count if count else None for count in steps)
            bars.append(Bar(name, in_words(name, base), settings_text(coefficients(rate or {})), predicted, measured))
    bars.sort(key=lambda bar: bar.cost)
    return [bar for place, bar in enumerate(bars) if most is None or place < most or bar.key == base]


def work_unit(result: Fields) -> str:
    """What the bars measure."""
    if step_costs(result) is None:
        return "Iterations per digit near the solution"
    return f"Work per digit near the solution, as the time of so many plain {step_word(base_of(result))}"


def work_section(result: Fields, most: int) -> Section:
    """The bars as a table, without the column of measurements if there are none."""
    bars = work_bars(result, most)
    rows = [[bar.key, bar.words, *(rounded(v) if v else "" for v in (bar.predicted, bar.measured))] for bar in bars]
    columns = 3 + any(bar.measured for bar in bars)
    table = Table(["method", "what it is", "predicted", "measured"][:columns], [row[:columns] for row in rows], 2)
    return Section(work_unit(result), table=table)
