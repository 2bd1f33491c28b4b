"""The account of an analysis."""

from collections import defaultdict

from cpanalysis.display.displayed import Fields
from cpanalysis.display.fits import fit_line, source_lines
from cpanalysis.display.tables import Section, Table, factor, number, settings_text


def analysis_sections(result: Fields) -> list[Section]:
    lines = source_lines(result) + ([fit_line(result["fit"])] if "fit" in result else []) + [result["verdict"]]
    if result.get("condition_number"):
        lines.append(f"The Hessian's condition number, kappa-bar, is {result['condition_number']:.6g}.")
    if result.get("jacobian_error"):
        lines.append(f"The Jacobian is numerical, with an estimated relative error of {result['jacobian_error']:.0e}.")
    sections = [Section("Verdict", lines)]
    if findings := result.get("diagnosis", {}).get("findings"):
        sections.append(Section("Diagnosis", findings))
    if result["rates"]:
        sections += [_rates(result["rates"], result["runs"]), Section("Theory", _theory(result))]
    if result["advice"]:
        sections.append(Section("Advice", [result["advice"]["text"]]))
    return sections


def _rates(rates: Fields, runs: Fields) -> Section:
    rows, notes = [], defaultdict(list)
    for name in rates | runs:
        rate, run = rates.get(name, {}), runs.get(name, {})
        if not rate and not run["reference"]:
            continue
        if note := rate.get("note") or run.get("note"):
            notes[note].append(name)
        options = {key: rate[key] for key in ("alpha", "beta", "omega", "damping") if key in rate}
        span = run.get("measured_range")
        setting = f"over starts: {factor(span[0])} to {factor(span[1])}" if span else settings_text(options)
        predicted = [factor(rate.get("rho")), _steps(rate.get("iterations_per_digit"))]
        measured = [factor(run.get("measured")), _steps(run.get("measured_iterations_per_digit"))]
        rows.append([name, setting, *predicted, *(measured if runs else [])])
    header = ["method", "coefficients", "predicted", "its/digit", *(["measured", "its/digit"] if runs else [])]
    return Section(
        "Rates", [], Table(header, rows, 2), [f"{', '.join(names)}: {note}." for note, names in notes.items()]
    )


def _steps(value: float | None) -> str:
    return number(value, ".1f" if value is None or value < 1e5 else ".2e")


def _theory(result: Fields) -> list[str]:
    lines = []
    if checked := result["conjectures"]:
        real, imaginary = checked["leading_eigenvalue"]
        leading = f"{real:.6g} +- {abs(imaginary):.6g}i" if imaginary else f"{real:.6g}"
        lines += [
            "Conjecture 3.1 holds: the leading eigenvalue is real and positive."
            if checked["real_leading_eigenvalue"]
            else f"Conjecture 3.1 fails: the leading eigenvalue is {leading}.",
            "Conjecture 3.2 holds: the best sAA(1) rate is 1 - sqrt(1 - rho)."
            if checked["closed_form_optimal"]
            else f"Conjecture 3.2 fails: 1 - sqrt(1 - rho) = {factor(checked['closed_form_rho'])} is not attained.",
        ]
    for name, field in result["field_of_values"].items():
        bounds = [
            f"{factor(field[key])} from {origin}"
            for key, origin in (("rho", "the field of values"), ("rho_box", "its box"))
            if field[key] is not None
        ]
        lines.append(f"GMRES bound, {name}: {', '.join(bounds) or 'none'}. {field['note']}".rstrip())
    if (spectrum := result["spectrum"])["route"] != "dense":
        lines.append(
            f"Matrix-free route: {len(spectrum['eigenvalues'])} eigenvalues, residual {spectrum['residual']:.0e}."
        )
    return lines
