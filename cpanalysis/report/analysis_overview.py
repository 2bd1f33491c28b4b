"""The first screen of an analysis, for each law by which the error can fall."""

from cpanalysis.report.analyses import cautions, check_by_run, verdict_alone
from cpanalysis.report.fits import fit_figure
from cpanalysis.report.methods import step_word, subject
from cpanalysis.report.overview import Bar, KeyFigure, Overview, Step
from cpanalysis.report.work import coefficients, step_costs, work_bars
from cpanalysis.results import Fields
from cpanalysis.wording import rounded, supported, sweeps

_WITHOUT_LAW = {
    "saddle": "This point is a saddle, not a minimum, so a better fit exists.",
    "not_stationary": "The fit has not reached a solution, so there is no rate to report yet.",
    "repelling": "The plain iteration moves away from this fixed point.",
    "degenerate": "This point is degenerate, and no rate of convergence could be established.",
}


def analysis_overview(result: Fields, base: str) -> Overview:
    """`base` is the key of the iteration that the analysis is about."""
    figures = [
        fit_figure(result["fit"]) if "fit" in result else None,
        _pace(result["law"], base),
        _gain(result, base) or _limit(result["law"]),
        _agreement(result),
    ]
    paragraphs = [" ".join(filter(None, [verdict_alone(result), check_by_run(result)]))]
    return Overview(
        _headline(result, base), paragraphs, list(filter(None, figures)), _step(result, base), cautions(result)
    )


def _headline(result: Fields, base: str) -> str:
    law, who = result["law"], subject(base)
    if law["groups"]:
        return "Components of this fit diverge, so more sweeps will never finish it."
    if result.get("diagnosis", {}).get("diverging"):
        return "Components of this fit appear to diverge, but their limit could not be found."
    if law["kind"] == "power":
        return f"{who} keeps slowing down here: each digit costs many times more than the last."
    if law["kind"] == "superlinear":
        return f"{who} converges superlinearly, so there is little for acceleration to gain."
    if law["kind"] != "linear":
        return _WITHOUT_LAW.get(result["point"], "No rate of convergence could be established at this point.")
    pace = f"{who} needs {_steps(law)} {step_word(base)} for each digit of accuracy"
    return f"{pace}, and its solution is one of infinitely many." if law["dimension"] else f"{pace}."


def _steps(law: Fields) -> str:
    return " to ".join(dict.fromkeys(map(sweeps, law["rho_range"])))


def _pace(law: Fields, base: str) -> KeyFigure | None:
    if law["kind"] == "linear":
        factors = " to ".join(dict.fromkeys(supported(rho, None, 4) for rho in law["rho_range"]))
        return KeyFigure(
            _steps(law), f"{step_word(base)} per digit, at the rate rho\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}{factors}"
        )
    if law["kind"] == "power":
        power = "k" if law["exponent"] == 1 else f"k^{law['exponent']:.3g}"
        constant = "C" if law["constant"] is None else f"{law['constant']:.3g}"
        return KeyFigure(f"{constant} / {power}", f"is what is left to gain after k {step_word(base)}")
    return None


def _gain(result: Fields, base: str) -> KeyFigure | None:
    bars = work_bars(result) if result["rates"] else []
    plain = next((bar for bar in bars if bar.key == base), None)
    if not bars or (best := _best(bars, base)) is plain:
        return plain and KeyFigure("No gain", "from any other method that was tried")
    how = f"{best.key} ({best.words}){'' if best.measured else ', by prediction'}"
    if plain is None:
        return KeyFigure(rounded(best.cost), f"iterations per digit with {how}")
    gain, measure = plain.cost / best.cost, "as fast" if step_costs(result) else "fewer iterations"
    return KeyFigure(f"{float(f'{gain:.2g}'):g}×", f"{measure} near the solution with {how}")


def _best(bars: list[Bar], base: str) -> Bar:
    """A gain that a run has shown counts for more than one that is only predicted."""
    measured = [bar for bar in bars if bar.measured]
    return measured[0] if measured and measured[0].key != base else bars[0]


def _limit(law: Fields) -> KeyFigure | None:
    if law["relative_error"] is None:
        return None
    return KeyFigure(f"{law['relative_error']:.6g}", "is the relative error that the fit approaches but never reaches")


def _agreement(result: Fields) -> KeyFigure | None:
    if (search := result.get("search")) and search["starts"] > 1:
        what = "reached this minimum" if result["minima"] else "found a minimum"
        return KeyFigure(f"{search['agreed'] if result['minima'] else 0} of {search['starts']}", f"starts {what}")
    if unknowns := result.get("unknowns"):
        return KeyFigure(f"{unknowns:,}", "unknown" + "s" * (unknowns > 1))
    return None


def _step(result: Fields, base: str) -> Step | None:
    if step := result.get("next_step"):
        return Step(f"{step['reason']}.", step["command"])
    return _accelerating_step(result, base) if "condition_number" not in result else None


def _accelerating_step(result: Fields, base: str) -> Step | None:
    """For a map or a spectrum, the call that runs its best method."""
    if result["law"]["measured"] and result["law"]["kind"] in ("linear", "power"):
        return Step("Try Anderson acceleration, though no gain can be predicted here.", "cpa.accelerate(q, x0)")
    if not result["rates"] or not (bars := work_bars(result)):
        return None
    if (best := _best(bars, base)).key == base:
        return Step("Keep the plain iteration: none of the accelerators that were tried takes less time.")
    betas = coefficients(result["rates"].get(best.key, {})).get("beta", [])
    arguments = f", beta=[{', '.join(f'{beta:.6g}' for beta in betas)}]" if betas else ""
    arguments += ", safeguard=False" * (result["point"] == "repelling")  # the safeguard follows the plain iteration
    return Step(f"Accelerate your map q with {best.words}.", f'cpa.accelerate(q, x0, "{best.key}"{arguments})')
