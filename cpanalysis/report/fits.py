"""The account of one fit, of several starts and of a race."""

from cpanalysis.report.methods import in_words
from cpanalysis.report.overview import Bar, KeyFigure, Overview, Step
from cpanalysis.report.tables import Section, Table, number
from cpanalysis.results import Fields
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
    deviance = f"deviance {fit['deviance']:.8g}, " if fit.get("deviance") is not None else ""
    return (
        f"Shape {by(fit['shape'])}{missing}, {', '.join([model, *_treatment(fit)])}: {deviance}relative error "
        f"{fit['relative_error']:.8g}, scale-free gradient {fit['gradient_norm']:.1e}."
    )


def _treatment(fit: Fields) -> list[str]:
    """How the problem differs from plain least squares on the data as they were read."""
    words = ["Poisson loss"] * (fit.get("loss") == "poisson") + ["weighted"] * bool(fit.get("weighted"))
    for key, verb in {"center": "centred across", "scale": "scaled within", "fixed_modes": "fixed in"}.items():
        if modes := fit.get(key):
            words.append(f"{verb} mode{'s' * (len(modes) > 1)} {','.join(map(str, modes))}")
    return words


def fit_figure(fit: Fields) -> KeyFigure:
    """How well a model fits."""
    error = fit["relative_error"]
    if fit.get("deviance") is not None:
        return KeyFigure(f"{fit['deviance']:.6g}", "is the Poisson deviance of the fit")
    squares = "weighted sum of squares" if fit.get("weighted") else "sum of squares"
    return KeyFigure(f"{1 - error**2:.2%}", f"of the {squares} is explained (relative error {error:.4g})")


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
    return [*fit_sections(result), Section("Distinct minima", [], table if rows else None, notes)]


def fit_overview(result: Fields, step: Step) -> Overview:
    """The first screen of one fit, or of the best of several starts."""
    status, starts = Status(result["status"]), result.get("starts")
    if status is Status.CONVERGED:
        headline = f"The fit converged in {result['iterations']} iterations."
    else:
        headline = f"The fit stopped after {result['iterations']} iterations without converging."
    figures = [
        fit_figure(result),
        KeyFigure(f"{result['seconds']:.2g} s", f"with {result['method']} ({in_words(result['method'])})"),
        KeyFigure(f"{result['gradient_norm']:.0e}", "is the scale-free gradient at the end"),
    ]
    if starts:
        agreed = len(result["minima"][0]["starts"]) if result["minima"] else 0
        figures.append(KeyFigure(f"{agreed} of {len(starts)}", "starts reached the best minimum"))
    remedy = [] if status is Status.CONVERGED else [f"The status is {status}: {status.message}."]
    shown = result["source"]["warnings"] if result["source"] else ()
    notes = [note for note in result["notes"] if note not in shown]
    return Overview(headline, [fit_line(result), *remedy], figures, step, notes)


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


def race_bars(result: Fields) -> list[Bar]:
    """The methods that succeeded at all, by their median time."""
    bars = [
        Bar(method, in_words(method), f"succeeded from {row['success_rate']:.0%} of the starts", None, row["seconds"])
        for method, row in result["methods"].items()
        if row["seconds"] is not None
    ]
    return sorted(bars, key=lambda bar: bar.cost)


def winner(result: Fields) -> Bar | None:
    """The quickest of the methods that succeeded most often."""
    return max(race_bars(result), key=lambda bar: result["methods"][bar.key]["success_rate"], default=None)


def race_overview(result: Fields, step: Step | None) -> Overview:
    methods, starts = result["methods"], max(row["runs"] for row in result["methods"].values())
    stopped = ["The race was interrupted; these are the runs that it got through."] * result["interrupted"]
    least = KeyFigure(
        f"{min(row['best_relative_error'] for row in methods.values()):.5g}", "is the least relative error"
    )
    if (best := winner(result)) is None:
        again = Step("Raise the limit on iterations or time, loosen the tolerance, or try a lower rank.")
        return Overview("No method converged from any start.", [], [least], again, stopped)
    figures = [
        KeyFigure(f"{best.cost:.2g} s", f"is the median time of {best.key}"),
        KeyFigure(f"{methods[best.key]['success_rate']:.0%}", f"of its {methods[best.key]['runs']} runs succeeded"),
        least,
    ]
    if (slowest := race_bars(result)[-1]).key != best.key:
        figures.insert(1, KeyFigure(f"{slowest.cost / best.cost:.1f}×", f"as fast as the slowest, {slowest.key}"))
    headline = f"The best method in this race is {best.key} ({best.words})."
    rule = (
        f"Each method ran from the same {starts} start{'s' * (starts > 1)}. The best is the quickest of those that "
        "most often converged to the least error."
    )
    return Overview(headline, [rule], figures, step, stopped)
