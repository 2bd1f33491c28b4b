"""Figure S.7: Conjectures 3.1 and 3.2 on real data: two tensors that TensorLy ships, or a file of your own."""

from argparse import ArgumentParser
from pathlib import Path

import cpanalysis as cpa
from cpanalysis.plots import literal
from de_sterck_he import draw_als, draw_saa1_als
from style import panels, save


def shipped() -> dict[str, cpa.Analysis]:
    """The serology data of Zohar et al. (2020) and Tan et al. (2021); the kinetics of Nikolajsen et al. (2003)."""
    from tensorly import datasets

    serology, kinetic = datasets.load_covid19_serology().tensor, datasets.load_kinetic()
    return {
        "COVID-19 serology": cpa.analyze(serology, cpa.multistart(serology, 2, starts=5).best),  # it has local minima
        "kinetic fluorescence": cpa.analyze(kinetic.tensor, 2, mask=~kinetic.missing_values_position),
    }


def draw(analyses: dict[str, cpa.Analysis]) -> None:
    figure, axes = panels(len(analyses), 2, size=(3.4, 3.6))
    for left, right, (name, analysis) in zip(axes[::2], axes[1::2], analyses.items()):
        if (found := analysis.conjectures) is None:
            raise ValueError(f"{name}: {analysis.verdict}")
        draw_als(left, analysis, f"{literal(name)}, rank {analysis.model.rank}")
        draw_saa1_als(right, analysis)
        first, second = ("holds" if x else "fails" for x in (found.real_leading_eigenvalue, found.closed_form_optimal))
        print(f"{name}: rho = {analysis.rho:.4f}, best sAA(1) {found.optimal_rho:.4f}; 3.1 {first}, 3.2 {second}")
    save(figure, "figure_s7")


parser = ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", type=Path, help="a tensor file in any format that cpanalysis reads")
parser.add_argument("--rank", type=int, help="the rank to fit that file with")
arguments = parser.parse_args()
if (arguments.file is None) != (arguments.rank is None):
    parser.error("give a file and its --rank, or neither")
try:
    draw({arguments.file.name: cpa.analyze(arguments.file, arguments.rank)} if arguments.file else shipped())
except ModuleNotFoundError as error:
    parser.error(f"{error}; install cpanalysis[figures], or name a file")
except (OSError, ValueError) as error:
    parser.error(str(error))
