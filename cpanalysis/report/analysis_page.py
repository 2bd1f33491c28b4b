"""The page of an analysis, whether of a tensor, a map or a spectrum."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cpanalysis import plots
from cpanalysis.engine.convergence import Convergence
from cpanalysis.maps.analysis import MapAnalysis
from cpanalysis.plots.histories import plot_predictions, plot_residuals
from cpanalysis.report.analyses import detailed_sections, findings, forecast_sections
from cpanalysis.report.analysis_overview import analysis_overview
from cpanalysis.report.fits import fit_line
from cpanalysis.report.page import Chart, Page, Part, loading_pictures
from cpanalysis.report.pictures import Picture
from cpanalysis.report.tables import Section, Table
from cpanalysis.report.work import work_bars, work_section, work_unit
from cpanalysis.results import Fields
from cpanalysis.tensor.analysis import Analysis
from cpanalysis.wording import settings_text

# The methods that get a bar, besides the plain iteration. The full tables have the rest.
_BARS = 8
# The components that hold this share of the slowest direction are marked, as the diagnosis names them.
_MAIN_SHARE = 0.85


def analysis_page(analysis: Convergence, result: Fields) -> Page:
    courses = [*_runs(analysis, result), *_history(analysis)]
    has_bars = bool(result["rates"] and work_bars(result))
    spectra = list(_spectra(analysis, result))
    if isinstance(analysis, Analysis):
        loadings = loading_pictures(analysis.run, _marked(result), analysis.affordable_standard_errors, files=True)
        why = Part("Why", [*findings(result), fit_line(result["fit"])], loadings)
    else:
        why, spectra = Part("Why", [*_about_spectrum(result), *findings(result)], spectra[:1]), spectra[1:]
    chart = Chart(work_unit(result), work_bars(result, _BARS)) if has_bars else None
    tables = [*detailed_sections(result), *_components(result), *_times(result)]
    parts = [
        why,
        Part("What to run", chart=chart),
        Part("How the fit would go on", sections=forecast_sections(result)),
        Part("The mathematics", pictures=[*courses[1:], *spectra], sections=tables, is_folded=True),
    ]
    overview, table = analysis_overview(result, analysis.base), work_section(result, 4) if has_bars else None
    return Page("Convergence analysis", result, overview, next(iter(courses), None), parts, table)


def _runs(analysis: Convergence, result: Fields) -> Iterator[Picture]:
    if result["law_run"]:
        caption = "A real run from close to the limit, against the law. Both axes are logarithmic."
        yield Picture(caption, partial(plots.plot_runs, analysis), "runs.png")
    elif any(run["iterations"] for run in result["runs"].values()):
        caption = "Real runs from near x*. Dotted lines have the predicted slopes, and shaded bands are forecasts."
        yield Picture(caption, partial(plots.plot_runs, analysis), "runs.png")
    elif result["rates"]:
        yield Picture("How the error falls at the predicted rates.", partial(plot_predictions, analysis))


def _history(analysis: Convergence) -> Iterator[Picture]:
    if isinstance(analysis, Analysis) and analysis.rho is None:
        draw = partial(plots.plot_histories, {analysis.run.method: analysis.run.history})
        yield Picture("The fit that led to this point.", draw, "history.png")
    elif isinstance(analysis, MapAnalysis) and analysis.law.measured:
        draw = partial(plot_residuals, analysis.own_residuals, is_power_law=analysis.law.kind == "power")
        yield Picture("A real run of the plain iteration from your own start.", draw, "runs.png")


def _spectra(analysis: Convergence, result: Fields) -> Iterator[Picture]:
    if analysis.rho is None or not result["spectrum"]:
        return
    caption = "The eigenvalues of the Jacobian q'. The dashed circle passes through the largest, whose modulus is rho."
    yield Picture(caption, partial(plots.plot_spectrum, analysis), "spectrum.png")
    if any(result["forecasts"].values()):
        caption = "How many earlier steps an accelerator should keep: forecasts, with their 10% to 90% range."
        yield Picture(caption, partial(plots.plot_windows, analysis), "windows.png")
    if result["rates"][analysis.key("saa1")]["rho"] is not None:
        caption = "The eigenvalues of the companion matrix T of stationary Anderson acceleration, at the best beta."
        yield Picture(caption, partial(plots.plot_companion, analysis), "companion.png")
        caption = "The rate of each scheme that has one coefficient, against that coefficient beta."
        yield Picture(caption, partial(plots.plot_rho_beta, analysis), "rho-beta.png")
    for name, field in analysis.summary.field_of_values.items():
        if field.box is not None:
            draw = partial(plots.plot_field_of_values, analysis, inner_product=name)
            yield Picture(f"The field of values of I - q' in the {name} inner product.", draw, f"field-{name}.png")
    if result["gmres_bound"]:
        draw = partial(plots.plot_gmres, analysis, runs=bool(result["runs"]))
        yield Picture("With an unlimited window: the bounds on GMRES, and real runs.", draw, "gmres.png")


def _about_spectrum(result: Fields) -> Iterator[str]:
    if not (spectrum := result["spectrum"]) or not spectrum["eigenvalues"]:
        return
    real, imaginary = spectrum["eigenvalues"][0]
    if imaginary:
        value, how = f"the pair {real:.6g} +- {abs(imaginary):.6g}i", "rotates as it changes"
    else:
        value, how = f"{real:.6g}", "changes its sign at every step" if real < 0 else "keeps its direction"
    yield (
        "Near the fixed point, each iteration multiplies the error by the Jacobian q'. The eigenvalue of largest "
        f"modulus therefore sets the pace. Here it is {value}, so the slowest part of the error {how}."
    )
    if spectrum["neutral"]:
        yield f"Eigenvalues 1 that belong to a continuum of fixed points are left out: {spectrum['neutral']} in all."


def _marked(result: Fields) -> dict[int, str]:
    """The columns of the components that diverge or, unless that would be all, of those that are slow."""
    diagnosis, terms, word = result["diagnosis"], result["diagnosis"]["diverging"], "diverges"
    if not terms and diagnosis["slowest"]:
        shares, word = np.sum(diagnosis["slowest"], axis=1), "slow"
        order = np.argsort(-shares)
        count = 1 + np.searchsorted(np.cumsum(shares[order]), _MAIN_SHARE)
        terms = order[:count].tolist() if count < len(order) else []
    sizes = result["fit"]["block_sizes"] or [1] * result["fit"]["rank"]
    return {column: word for column, term in enumerate(np.repeat(range(len(sizes)), sizes)) if term in terms}


def _components(result: Fields) -> Iterator[Section]:
    if not (diagnosis := result.get("diagnosis")):
        return
    cosines = np.array(diagnosis["congruence"])
    np.fill_diagonal(cosines, 0)
    columns = {"component": list(map(str, range(len(cosines)))), "norm / |T|": [f"{v:.4g}" for v in diagnosis["norms"]]}
    if len(cosines) > 1:
        closest = enumerate(np.abs(cosines).argmax(axis=1))
        columns["largest congruence"] = [f"{cosines[r, other]:.4f} (with {other})" for r, other in closest]
    if diagnosis["slowest"]:
        columns["share of slowest direction"] = [f"{sum(shares):.0%}" for shares in diagnosis["slowest"]]
    yield Section("Components", table=Table(list(columns), list(zip(*columns.values()))))


def _times(result: Fields) -> Iterator[Section]:
    if advice := result["advice"]:
        rows = [
            [
                f"{e['method']} {settings_text(e['options'])}".rstrip(),
                f"{'about ' * e['extrapolated']}{e['iterations']}",
                f"{e['seconds']:.3g}",
            ]
            for e in advice["ranking"]
        ]
        note = "A count with 'about' follows from a rate or a forecast. Times are from the machine that made this page."
        table = Table(["method and options", "iterations", "seconds"], rows)
        yield Section(f"Time to {advice['tol']:g} from near x*", table=table, notes=[note])
