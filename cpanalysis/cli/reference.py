"""The commands that take no data: verify and methods."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from cpanalysis.cli.options import Json, Out, Seed
from cpanalysis.cli.terminal import NO_RESULT, progress, show, wrote
from cpanalysis.files import make_folder, to_json, write_json
from cpanalysis.report.document import Section
from cpanalysis.report.tables import Table
from cpanalysis.report.text import plain
from cpanalysis.wording import settings_text
from cpsolvers.engine import FAMILIES, SWEEPS, make_method, settings_of

_KINDS = {"proved": "Proved", "sampled": "Checked at sample points only"}


def verify(
    latex: Annotated[bool, Option("--latex", help="Print the formulas as LaTeX instead.")] = False,
    as_json: Json = False,
    out: Out = None,
    seed: Seed = 0,
) -> None:
    """Prove with sympy the formulas that the numerical code evaluates."""
    from cptheory import symbolic

    if out is not None:
        make_folder(out)
    if latex:
        formulas = {name: symbolic.latex(name) for name in symbolic.formula_names()}
        table = Table(["name", "LaTeX"], list(formulas.items()), 2)
        _deliver({"formulas": formulas}, [Section("", table=table)], as_json, out, "formulas.json")
        return
    with progress() as report:
        checks = symbolic.verify(progress=report)
    sections = [
        Section(title, [f"{'ok' if c.passed else 'FAILED'}: {c.statement} [{c.how}]" for c in checks if c.kind == kind])
        for kind, title in _KINDS.items()
    ]
    passed = sum(check.passed for check in checks)
    sections.append(Section("", [f"{passed} of {len(checks)} checks passed."]))
    keys = ("name", "statement", "how", "kind", "passed")
    fields = {"passed": passed == len(checks), "checks": [{key: getattr(c, key) for key in keys} for c in checks]}
    _deliver(fields, [section for section in sections if section.paragraphs], as_json, out, "verify.json")
    if passed < len(checks):
        raise typer.Exit(NO_RESULT)


def methods(as_json: Json = False, out: Out = None, seed: Seed = 0) -> None:
    """List the methods for fit and compare, with their options."""
    if out is not None:
        make_folder(out)
    listed = {
        name: {"family": family.syntax, "summary": family.summary, "options": settings_of(make_method(name))}
        for family in FAMILIES
        for name in family.examples
    }
    sections = [Section("", [f"A SWEEP is one of {', '.join(SWEEPS)}. A BASE is a SWEEP, sd or qrals."])]
    for family in FAMILIES:
        lines = [f"{family.syntax}: {family.summary}"]
        lines += [f"  such as {', '.join(family.examples)}"] if family.syntax != ", ".join(family.examples) else []
        defaults = settings_of(make_method(family.examples[0]))
        sections.append(Section("", lines + ([f"  options: {settings_text(defaults)}"] if defaults else [])))
    _deliver({"methods": listed}, sections, as_json, out, "methods.json")


def _deliver(fields: dict[str, Any], sections: list[Section], as_json: bool, out: Path | None, name: str) -> None:
    if out is not None:
        write_json(out / name, fields)
        wrote(out / name)
    show(to_json(fields) if as_json else plain(sections))
