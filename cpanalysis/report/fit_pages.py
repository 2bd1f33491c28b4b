"""The pages of a fit, of a race and of a scan of ranks."""

from dataclasses import replace
from functools import partial

from cpanalysis import plots
from cpanalysis.report.fits import fit_overview, multistart_sections, race_bars, race_overview, race_sections, winner
from cpanalysis.report.overview import Step
from cpanalysis.report.page import Chart, Page, Part, loading_pictures
from cpanalysis.report.pictures import Picture
from cpanalysis.report.ranks import evidence_sections, rank_overview
from cpanalysis.results import Fields
from cpanalysis.tensor.commands import Invocation
from cpanalysis.tensor.race import Race
from cpanalysis.tensor.ranks import RankScan
from cpanalysis.tensor.run import Run
from cpsolvers import Status


def fit_page(run: Run, result: Fields, invocation: Invocation) -> Page:
    """`result` is that of the run, or of the several starts of which it is the best."""
    if invocation.words:
        command = invocation.spell("analyze", run.model, model=result["model"])
    else:
        command = f"cpa.analyze(tensor, run{', weights=weights' * result['weighted']})"
    aim = (
        "check that this is a proper minimum" if run.status is Status.CONVERGED else "finish the fit, if it has an end"
    )
    overview = fit_overview(result, Step(f"Analyze the model, to {aim} and to see what limits the speed.", command))
    draw = partial(plots.plot_histories, {run.method: run.history})
    picture = Picture("The gradient along the fit. It is zero at a solution.", draw, "history.png")
    minima = multistart_sections(result)[-1:] if "starts" in result else []
    parts = [Part("The components", pictures=loading_pictures(run)), Part("The starts", sections=minima)]
    return Page("Fit", result, overview, picture, parts, next(iter(minima), None))


def race_page(race: Race, result: Fields, invocation: Invocation | None) -> Page:
    """Without an `invocation` the tensors came from the gallery, and there is no command to fit them."""
    step = None
    if best := winner(result):
        run = race.entries[0].run
        step = Step(f"Fit with {best.key}.", invocation.spell("fit", run.model, method=best.key) if invocation else "")
    first = {entry.method: entry.run.history for entry in race.entries if entry.start == 0}
    pictures = []
    for cost, words in {"seconds": "time", "passes": "passes over the tensor"}.items():
        draw = partial(plots.plot_histories, first, against=cost)
        pictures.append(Picture(f"Each method from the first start, against {words}.", draw, f"convergence-{cost}.png"))
        caption = f"The share of the starts that a method solves within a factor τ of the best, in {words}."
        pictures.append(
            Picture(caption, partial(plots.plot_profile, race.costs(cost), cost=cost), f"profile-{cost}.png")
        )
    chart = Chart("The median seconds of the runs that succeeded", race_bars(result)) if best else None
    table = race_sections(result | {"source": None})[0]
    parts = [
        Part("The methods side by side", chart=chart, sections=[table]),
        Part("Performance profiles, and passes over the tensor", pictures=pictures[1:], is_folded=True),
    ]
    return Page("Comparison of methods", result, race_overview(result, step), pictures[0], parts, table)


def rank_page(scan: RankScan, result: Fields, invocation: Invocation) -> Page:
    evidence = evidence_sections(result | {"source": None})
    chosen = next(row for row in scan.rows if row.rank == scan.best_supported)
    reason = f"Analyze rank {chosen.rank}, to check its solution and to see which method fits it fastest."
    step = Step(reason, invocation.spell("analyze", chosen.analysis.model))
    parts = [
        Part("Why", sections=[replace(evidence[0], title=""), *evidence[1:]]),
        Part(f"The components at rank {chosen.rank}", pictures=loading_pictures(chosen.analysis.run)),
    ]
    caption = "At a good rank the errors have levelled off, and the other curves are still near 1."
    picture = Picture(caption, partial(plots.plot_ranks, scan), "ranks.png")
    return Page("Scan of ranks", result, rank_overview(result, step), picture, parts, evidence[0])
