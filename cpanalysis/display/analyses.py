"""The account of an analysis: first what the user should know and do, then the figures behind it."""

from string import ascii_lowercase

from cpanalysis.display.digits import supported
from cpanalysis.display.displayed import Fields
from cpanalysis.display.fits import fit_line, source_lines
from cpanalysis.display.tables import Section, Table, factor, number, settings_text
from cpsolvers.engine import family_of


def analysis_sections(result: Fields) -> list[Section]:
    return [*leading_sections(result), *later_sections(result)]


def leading_sections(result: Fields) -> list[Section]:
    """What can be said as soon as rho is known."""
    verdict, step = result["verdict"], result.get("next_step")
    sections = [
        Section("Verdict", [verdict.removesuffix(f" {step['reason']}: {step['command']}") if step else verdict])
    ]
    if step:
        sections.append(Section("What to run", [f"{step['reason']}:"], command=step["command"]))
    lines = source_lines(result) + ([fit_line(result["fit"])] if "fit" in result else [])
    if result.get("condition_number"):
        lines.append(f"The Hessian's condition number, kappa-bar, is {result['condition_number']:.6g}.")
    if result.get("jacobian_error"):
        lines.append(f"The Jacobian is numerical, with an estimated relative error of {result['jacobian_error']:.0e}.")
    lines += result.get("diagnosis", {}).get("findings", [])
    return sections + ([Section("Diagnosis", lines)] if lines else [])


def later_sections(result: Fields) -> list[Section]:
    """What needs the other rates, and the runs."""
    rates, runs = result["rates"], result["runs"]
    if not rates:
        return _power_law(result)
    sections = [Section("Quickest near the solution", [result["advice"]["near"]])] if result["advice"] else []
    if against := [name for name, run in runs.items() if run["contradicts"]]:
        sections.insert(0, Section("Caution", [f"Real runs contradict the rates of {', '.join(against)}."]))
    sections += [_stationary(rates, runs), *_adaptive(runs, result["forecasts"])]
    sections += [Section("Theory", lines, is_detail=True)] if (lines := _theory(result)) else []
    return [*sections, Section("The methods", _glossary(rates | runs), is_detail=True)]


def _power_law(result: Fields) -> list[Section]:
    sections = []
    if milestones := (result.get("limit") or {}).get("milestones"):
        keys = {"excess": ".0e", "relative_error": ".10g", "sweeps": ".2g", "largest_norm": ".3g"}
        rows = [[format(milestone[key], spec) for key, spec in keys.items()] for milestone in milestones]
        lead, sweeps = "How the fit would go on, for the tensor scaled to unit norm.", "further sweeps"
        if not result["limit"]["on_course"]:
            lead = "The given model does not yet move at the pace of the law. This is how a run goes on once it does."
            sweeps = "sweeps in all"
        table = Table(["f - f_inf", "relative error", sweeps, "largest component / |T|"], rows, 0)
        sections.append(Section("Forecast", [lead], table))
    if run := result["law_run"]:
        text = (
            f"In a real run of {run['iterations']} iterations the excess fell from {run['first_error']:.3g} to "
            f"{run['last_error']:.3g}. The law forecasts {run['ratio']:.0%} of the length of its second half."
        )
        sections.append(Section("Caution" if run["contradicts"] else "A real run", [text]))
    return sections


def _glossary(methods: Fields) -> list[str]:
    families: dict[str, list[str]] = {}
    for name in methods:
        if found := family_of(name) or family_of(f"{name}-als"):
            families.setdefault(found[0].summary, []).append(name)
    return [f"{', '.join(names)}: {summary}." for summary, names in families.items()]


class _Footnotes:
    """Notes under a table, each with a mark that the rows carry."""

    def __init__(self) -> None:
        self._marks: dict[str, str] = {}

    def mark(self, note: str | None) -> str:
        return self._marks.setdefault(note, f"({ascii_lowercase[len(self._marks) % 26]})") if note else ""

    def under(self, title: str, lead: str, header: list[str], rows: list[list[str]], text_columns: int) -> Section:
        """The section of a table whose last column holds the marks."""
        keep = slice(None) if self._marks else slice(-1)
        table = Table([*header, "note"][keep], [row[keep] for row in rows], text_columns)
        return Section(title, [lead], table, [f"{mark} {note.rstrip('.')}." for note, mark in self._marks.items()])


def _stationary(rates: Fields, runs: Fields) -> Section:
    rows, notes = [], _Footnotes()
    for name, rate in rates.items():
        run = runs.get(name, {})
        options = {key: rate[key] for key in ("alpha", "beta", "omega", "damping") if key in rate}
        predicted = [supported(rate["rho"], rate["error"], most=4), _steps(rate["iterations_per_digit"])]
        measured = [factor(run.get("measured")), _steps(run.get("measured_iterations_per_digit"))] if runs else []
        note = rate["note"] or run.get("note") or ("the run contradicts the prediction" * run.get("contradicts", 0))
        rows.append([name, settings_text(options), *predicted, *measured, notes.mark(note)])
    header = ["method", "coefficients", "predicted", "its/digit", *(["measured", "its/digit"] if runs else [])]
    lead = "A rate is the factor by which each iteration shrinks the error near the solution: smaller is faster."
    return notes.under("Rates", lead, header, rows, 2)


def _adaptive(runs: Fields, forecasts: Fields) -> list[Section]:
    rows, notes = [], _Footnotes()
    for name in forecasts | {name: run for name, run in runs.items() if run["reference"]}:
        forecast, run = forecasts.get(name) or {}, runs.get(name, {})
        span = f"{number(forecast['low'], '.0f')} to {number(forecast['high'], '.0f')}" if forecast else "-"
        row = [name, number(forecast.get("median"), ".0f"), span]
        if runs:
            row += [number(run["iterations_for_six_digits"], ".0f"), factor(run["measured"])]
            row += [" to ".join(map(factor, run["measured_range"] or [None]))]
        rows.append([*row, notes.mark(run.get("note") or forecast.get("note"))])
    lead = (
        "These choose their coefficients as they go, so their speed depends on the start. The forecast and the count "
        "that was measured are of the iterations in which the gradient falls by six digits."
    )
    header = ["method", "forecast", "10% to 90%", *(["measured", "rate", "rate over starts"] if runs else [])]
    return [notes.under("Adaptive methods", lead, header, rows, 1)] if rows else []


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
        lines.append(f"GMRES bound, {name}: {', '.join(bounds) or 'none'}. {field['note']}".rstrip())
    if sharp := result.get("gmres_bound"):
        steps = next((k for k, bound in enumerate(sharp) if bound <= 1e-8), len(sharp) - 1)
        reached = f"{max(sharp[steps], 1e-8):.0e} in {steps} steps"
        lines.append(f"A sharper bound, from a polynomial: whatever the start, GMRES reaches {reached}.")
    if (spectrum := result["spectrum"]) and spectrum["route"] != "dense":
        residual = number(spectrum["residual"], ".0e")
        lines.append(f"Matrix-free route: {len(spectrum['eigenvalues'])} eigenvalues, residual {residual}.")
    return lines
