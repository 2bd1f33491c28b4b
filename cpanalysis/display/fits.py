"""The account of one fit, of several starts and of a race."""

from cpanalysis.display.displayed import Fields
from cpanalysis.display.tables import Section, Table, number
from cpanalysis.source import Source
from cpanalysis.wording import by
from cpsolvers import Status


def source_lines(result: Fields) -> list[str]:
    source = result["source"]
    return [f"Read {Source(**source).describe()}."] if source else []


def constraints_text(fit: Fields) -> str:
    modes, text = fit["nonnegative"], f", ridge {fit['ridge']:g}" if fit["ridge"] else ""
    where = "" if len(modes) == len(fit["shape"]) else f" in mode(s) {','.join(map(str, modes))}"
    return f", nonnegative{where}{text}" if modes else text


def fit_line(fit: Fields) -> str:
    model = f"block terms of ranks {fit['block_sizes']}" if fit["block_sizes"] else f"rank {fit['rank']}"
    model += constraints_text(fit)
    missing = f", {fit['missing']} entries missing" if fit["missing"] else ""
    return (
        f"Shape {by(fit['shape'])}{missing}, {model}: relative error {fit['relative_error']:.8g}, "
        f"scale-free gradient {fit['gradient_norm']:.1e}."
    )


def fit_sections(result: Fields) -> list[Section]:
    status = Status(result["status"])
    effort = f"{result['iterations']} iterations, {result['passes']} passes over the tensor, {result['seconds']:.3g} s"
    lines = [*source_lines(result), fit_line(result), f"{result['method']}: {status}, {status.message} ({effort})."]
    shown = result["source"]["warnings"] if result["source"] else ()  # the first line has them
    return [Section("", lines + [note for note in result["notes"] if note not in shown])]


def multistart_sections(result: Fields) -> list[Section]:
    rows = [[f"{m['relative_error']:.10g}", str(len(m["starts"])), str(m["starts"][0])] for m in result["minima"]]
    failed = sum(start["status"] != "converged" for start in result["starts"])
    notes = [f"{failed} of {len(result['starts'])} starts did not converge."] if failed else []
    notes += ["The starts were interrupted; these are the ones that ran."] if result["interrupted"] else []
    table = Table(["relative error", "starts", "first start"], rows)
    return [*fit_sections(result), Section("Distinct minima", [], table, notes)]


def race_sections(result: Fields) -> list[Section]:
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
    return [Section("", source_lines(result) + stopped, table, [legend, *result["notes"]])]
