"""The account of an analysis: first what the user should know and do, then the figures behind it."""

from dataclasses import replace
from string import ascii_lowercase

from cpanalysis.report.fits import fit_line, source_lines
from cpanalysis.report.methods import in_words, step_word
from cpanalysis.report.tables import Section, Table, as_text, factor, number
from cpanalysis.report.work import base_of, coefficients, work_bars, work_section
from cpanalysis.results import Fields
from cpanalysis.wording import rounded, settings_text, supported

# One screen has 35 lines. The verdict and the diagnosis may take so many, and a table of so many methods follows.
_LEADING_LINES, _METHODS = 21, 4


def analysis_sections(result: Fields) -> list[Section]:
    return [*leading_sections(result), *later_sections(result)]


def verdict_alone(result: Fields) -> str:
    """The verdict without the next step, with which it ends where there is no minimum."""
    step = result.get("next_step")
    return result["verdict"].removesuffix(f" {step['reason']}: {step['command']}" if step else "")


def leading_sections(result: Fields) -> list[Section]:
    """What can be said as soon as rho is known. The findings that do not fit on one screen count as details."""
    sections = [Section("Verdict", [verdict_alone(result)])]
    if step := result.get("next_step"):
        sections.append(Section("What to run", [f"{step['reason']}:"], command=step["command"]))
    shown = source_lines(result) + ([fit_line(result["fit"])] if "fit" in result else [])
    rest: list[str] = []
    for finding in findings(result):
        fits = as_text([*sections, Section("Diagnosis", [*shown, finding])]).count("\n") < _LEADING_LINES
        (shown if fits and not rest else rest).append(finding)
    sections += [Section("Diagnosis", shown), Section("", rest, is_detail=True)]
    return [section for section in sections if section.paragraphs]


def findings(result: Fields) -> list[str]:
    """Why the iteration behaves as it does, the most important first."""
    lines = list(result.get("diagnosis", {}).get("findings", []))
    if result.get("condition_number"):
        lines.append(f"The Hessian's condition number, kappa-bar, is {result['condition_number']:.6g}.")
    if result.get("jacobian_error"):
        lines.append(f"The Jacobian is numerical, with an estimated relative error of {result['jacobian_error']:.0e}.")
    return lines


def later_sections(result: Fields) -> list[Section]:
    """What needs the other rates, and the runs."""
    checks = [*filter(None, [check_by_run(result)]), *cautions(result)]
    sections = [Section("Caution" if cautions(result) else "", checks)] if checks else []
    sections += [work_section(result, _METHODS)] if result["rates"] and work_bars(result) else []
    return [*sections, *forecast_sections(result), *(replace(s, is_detail=True) for s in detailed_sections(result))]


def cautions(result: Fields) -> list[str]:
    against = [name for name, run in result["runs"].items() if run["contradicts"]]
    lines = [f"Real runs contradict the rates of {', '.join(against)}."] if against else []
    return lines + ["The real run contradicts the law."] * bool(result["law_run"] and result["law_run"]["contradicts"])


def check_by_run(result: Fields) -> str:
    """What a real run says of the headline rate or law, or why there is no such run."""
    if run := result["law_run"]:
        return (
            f"In a real run of {run['iterations']} iterations the error fell from {run['first_error']:.3g} to "
            f"{run['last_error']:.3g}. The law predicts {run['ratio']:.0%} of the length of that run's second half."
        )
    if result["law"]["measured"]:  # the verdict says that real runs are all there is
        return ""
    switched_off = "" if result["runs_enabled"] else "the runs were switched off"
    if result["law"]["kind"] == "power":
        why = switched_off or "it holds only so close to the limit that rounding would hide a run's progress"
        return f"No real run confirms this law, because {why}."
    if not result["rates"] or result["law"]["kind"] != "linear":
        return ""
    base = base_of(result)
    if not (run := result["runs"].get(base)):
        why = switched_off or "there is no iteration to run, only its linearization"
        return f"No real run confirms this rate, because {why}."
    predicted, measured = run["predicted_iterations_per_digit"], run["measured_iterations_per_digit"]
    if measured is None or predicted is None:
        return f"No real run confirms this rate ({run['note'] or 'the run does not converge'})."
    # This is the margin within which `MeasuredRun.contradicts` lets a run pass.
    outcome = "confirms the rate" if 0.75 * predicted - 0.2 <= measured <= predicted / 0.75 + 0.2 else "differs"
    how = f" ({run['note']})" if run["note"] else ""
    return f"A real run {outcome}: it took {rounded(measured)} {step_word(base)} per digit{how}."


def detailed_sections(result: Fields) -> list[Section]:
    """The full tables, and the theory."""
    if not result["rates"]:
        return []
    sections = [Section("Quickest near the solution", [result["advice"]["near"]])] if result["advice"] else []
    sections += [_rates(result), *_runs(result), *_forecasts(result)]
    return sections + ([Section("Theory", lines)] if (lines := _theory(result)) else [])


def forecast_sections(result: Fields) -> list[Section]:
    """How a fit whose components diverge would go on."""
    if milestones := (result.get("limit") or {}).get("milestones"):
        keys = {"excess": ".0e", "relative_error": ".10g", "sweeps": ".2g", "largest_norm": ".3g"}
        rows = [[format(milestone[key], spec) for key, spec in keys.items()] for milestone in milestones]
        lead, sweeps = "How the fit would go on, for the tensor scaled to unit norm.", "further sweeps"
        if not result["limit"]["on_course"]:
            lead = "The given model does not yet move at the pace of the law. This is how a run goes on once it does."
            sweeps = "sweeps in all"
        table = Table(["f - f_inf", "relative error", sweeps, "largest component / |T|"], rows, 0)
        return [Section("Forecast", [lead], table)]
    return []


class _Footnotes:
    """Remarks on some rows of a table. They stand under it, each with a mark that those rows carry."""

    def __init__(self) -> None:
        self._marks: dict[str, str] = {}

    def marked(self, name: str, note: str | None) -> str:
        mark = self._marks.setdefault(note, f"({ascii_lowercase[len(self._marks) % 26]})") if note else ""
        return f"{name} {mark}".rstrip()

    def lines(self) -> list[str]:
        return [f"{mark} {note.rstrip('.')}." for note, mark in self._marks.items()]


def _left_out(reasons: dict[str, str]) -> list[str]:
    """A sentence for each reason, in place of a row of dashes for each method."""
    names: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        names.setdefault(reason, []).append(name)
    return [f"{', '.join(listed)}: {reason.rstrip('.')}." for reason, listed in names.items() if reason]


def _rates(result: Fields) -> Section:
    rates, notes = result["rates"], _Footnotes()
    rows = [
        [
            notes.marked(name, rate["note"]),
            in_words(name, base_of(result)),
            settings_text(coefficients(rate)),
            supported(rate["rho"], rate["error"], most=4),
            _steps(rate["iterations_per_digit"]),
        ]
        for name, rate in rates.items()
        if rate["rho"] is not None
    ]
    lead = "A rate is the factor by which each iteration shrinks the error near the solution, so smaller is faster."
    table = Table(["method", "what it is", "best coefficients", "rate", "its/digit"], rows, 3)
    absent = _left_out({name: rate["note"] for name, rate in rates.items() if rate["rho"] is None})
    return Section("Predicted rates", [lead], table, notes.lines() + absent)


def _runs(result: Fields) -> list[Section]:
    runs, notes = {name: run for name, run in result["runs"].items() if name in result["rates"]}, _Footnotes()
    rows = [
        [
            notes.marked(name, run["note"] or "the run contradicts the prediction" * run["contradicts"]),
            *(factor(run[key]) for key in ("predicted", "measured")),
            *(_steps(run[f"{key}_iterations_per_digit"]) for key in ("predicted", "measured")),
        ]
        for name, run in runs.items()
        if run["measured"] is not None
    ]
    table = Table(["method", "predicted rate", "measured rate", "predicted its/digit", "measured its/digit"], rows)
    absent = _left_out({name: run["note"] for name, run in result["runs"].items() if run["measured"] is None})
    return [Section("Real runs", [], table if rows else None, notes.lines() + absent)] if runs else []


def _forecasts(result: Fields) -> list[Section]:
    rows, notes, runs, forecasts = [], _Footnotes(), result["runs"], result["forecasts"]
    for name in forecasts | {name: run for name, run in runs.items() if run["reference"]}:
        forecast, run = forecasts.get(name), runs.get(name, {})
        figures = []
        if forecast:
            median, low, high = (number(forecast[key], ".0f") for key in ("median", "low", "high"))
            figures.append(f"forecast {median} ({low} to {high})")
        if count := run.get("iterations_for_six_digits"):
            figures.append(f"measured {count:.0f}")
        if run.get("measured"):
            figures.append(f"rate {' to '.join(map(factor, run['measured_range']))}")
        if figures:
            note = (run.get("measured") and run["note"]) or (forecast and forecast["note"])
            rows.append([notes.marked(name, note), in_words(name, base_of(result)), ", ".join(figures)])
    lead = (
        "These methods choose their coefficients as they go, so their speed depends on the start. A forecast gives the "
        "median over many starts, and in brackets the range from 10% to 90%."
    )
    table = Table(["method", "what it is", "iterations for six digits"], rows, 3)
    return [Section("Adaptive methods", [lead], table, notes.lines())] if rows else []


def _steps(value: float | None) -> str:
    return number(value, ".1f" if value is None or value < 1e5 else ".2e")


def _theory(result: Fields) -> list[str]:
    lines = []
    if checked := result["conjectures"]:
        real, imaginary = checked["leading_eigenvalue"]
        leading = f"{real:.6g} +- {abs(imaginary):.6g}i" if imaginary else f"{real:.6g}"
        first = "holds" if checked["real_leading_eigenvalue"] else f"fails: the leading eigenvalue is {leading}"
        second = (
            "holds"
            if checked["closed_form_optimal"]
            else f"fails: {factor(checked['closed_form_rho'])} is not attained"
        )
        lines += [
            "De Sterck and He conjecture that the slowest part of the error dies away without oscillating, its "
            f"eigenvalue being real and positive. Here this Conjecture 3.1 {first}.",
            "They also conjecture that one stored step, best used, turns the rate rho into 1 - sqrt(1 - rho). "
            f"Here this Conjecture 3.2 {second}.",
        ]
    if result["field_of_values"]:
        lines.append(
            "Their Theorem 5.1 bounds the rate of acceleration with unlimited memory (GMRES), if the origin lies "
            "outside a region called the field of values. It depends on how errors are measured:"
        )
    for name, field in result["field_of_values"].items():
        bounds = [
            f"{factor(field[key])} from {origin}"
            for key, origin in (("rho", "the field of values"), ("rho_box", "its box"))
            if field[key] is not None
        ]
        lines.append(f"In the {name} norm the bound is {', and '.join(bounds) or 'absent'}. {field['note']}".rstrip())
    if sharp := result.get("gmres_bound"):
        steps = next((k for k, bound in enumerate(sharp) if bound <= 1e-8), len(sharp) - 1)
        reached = f"{max(sharp[steps], 1e-8):.0e} in {steps} steps"
        lines.append(f"A polynomial gives a sharper bound: whatever the start, GMRES reaches {reached}.")
    if (spectrum := result["spectrum"]) and spectrum["route"] != "dense":
        residual = number(spectrum["residual"], ".0e")
        lines.append(
            f"The matrix-free route found {len(spectrum['eigenvalues'])} eigenvalues, with residual {residual}."
        )
    return lines
