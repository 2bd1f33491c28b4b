"""The short account of a result that a person reads, made from its JSON form."""

from collections import defaultdict
from typing import Any

from cpanalysis.files import Source
from cpanalysis.files.core.errors import by
from cpanalysis.report.tables import Section, Table, factor, number, settings_text
from cpsolvers import Status

Fields = dict[str, Any]


def summarize(result: Fields) -> list[Section]:
    """The sections for the `to_dict()` of an analysis, a race, or one or several fits."""
    if "rates" in result:
        return _analysis(result)
    return _race(result) if "methods" in result else _fits(result)


def _read(result: Fields) -> list[str]:
    source = result["source"]
    return [f"Read {Source(**source).describe()}."] if source else []


def _fit_line(fit: Fields) -> str:
    model = f"block terms of ranks {fit['block_sizes']}" if fit["block_sizes"] else f"rank {fit['rank']}"
    missing = f", {fit['missing']} entries missing" if fit["missing"] else ""
    return (
        f"Shape {by(fit['shape'])}{missing}, {model}: relative error {fit['relative_error']:.8g}, "
        f"scale-free gradient {fit['gradient_norm']:.1e}."
    )


def _fits(result: Fields) -> list[Section]:
    status = Status(result["status"])
    effort = f"{result['iterations']} iterations, {result['passes']} passes over the tensor, {result['seconds']:.3g} s"
    lines = [*_read(result), _fit_line(result), f"{result['method']}: {status}, {status.message} ({effort})."]
    sections = [Section("", lines + result["notes"])]
    if "minima" in result:
        rows = [[f"{m['relative_error']:.10g}", str(len(m["starts"])), str(m["starts"][0])] for m in result["minima"]]
        failed = sum(start["status"] != "converged" for start in result["starts"])
        notes = [f"{failed} of {len(result['starts'])} starts did not converge."] if failed else []
        sections.append(Section("Distinct minima", [], Table(["relative error", "starts", "first start"], rows), notes))
    return sections


def _race(result: Fields) -> list[Section]:
    rows = [
        [
            method,
            f"{row['success_rate']:.0%}",
            *(number(row[cost], ".0f") for cost in ("iterations", "passes", "evaluations")),
            number(row["seconds"], ".3g"),
            f"{row['best_relative_error']:.8g}",
        ]
        for method, row in result["methods"].items()
    ]
    table = Table(["method", "success", "iterations", "passes", "evaluations", "seconds", "least error"], rows)
    legend = (
        f"Success: a scale-free gradient of {result['tol']:g} at the least error that any run on that tensor "
        "converged to. Costs are medians over the successes."
    )
    stopped = ["The race was interrupted; these are the runs that it got through."] if result["interrupted"] else []
    return [Section("", _read(result) + stopped, table, [legend, *result["notes"]])]


def _analysis(result: Fields) -> list[Section]:
    lines = _read(result) + ([_fit_line(result["fit"])] if "fit" in result else []) + [result["verdict"]]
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
