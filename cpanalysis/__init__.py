"""The asymptotic convergence of CP tensor decomposition, and of any fixed-point iteration.

`fit` finds a model; `analyze` says how fast methods converge to it, and holds that against real runs.
Plots are in `cpanalysis.plots`, the theory on spectra alone in `cptheory`, and the parts of methods in `cpsolvers`.
"""

from cpanalysis import startup  # noqa: F401  (it must precede the slow imports)

# isort: split
from cpanalysis import gallery, pickles
from cpanalysis.analysis.maps import MapAnalysis, analyze_map
from cpanalysis.analysis.spectral import SpectralAnalysis, analyze_spectrum
from cpanalysis.analysis.tensor.analysis import Analysis, analyze
from cpanalysis.analysis.tensor.limit_model import LimitModel
from cpanalysis.analysis.tensor.model import ModelAnalysis, analyze_model
from cpanalysis.analysis.tensor.ranks import RankScan, scan_ranks
from cpanalysis.files import ReadingWarning, load, load_model, save_model
from cpanalysis.fitting.fit import fit
from cpanalysis.fitting.multistart import Multistart, multistart
from cpanalysis.fitting.race import Race, compare, performance_profile
from cpanalysis.fitting.run import Iterate, Run
from cpanalysis.iteration.forecast import Forecast
from cpanalysis.iteration.law import Law
from cpanalysis.iteration.rates import Rate
from cpanalysis.maps.accelerate import MapRun, accelerate
from cpanalysis.model import Model
from cpanalysis.tensors.curvature import PointKind
from cpsolvers import BlockTerms, Status
from cptheory import ConvergenceError, HypothesisError

__version__ = "0.2.0"

pickles.keep_old_paths()

__all__ = [
    "Analysis",
    "BlockTerms",
    "ConvergenceError",
    "Forecast",
    "HypothesisError",
    "Iterate",
    "Law",
    "LimitModel",
    "MapAnalysis",
    "MapRun",
    "Model",
    "ModelAnalysis",
    "Multistart",
    "PointKind",
    "Race",
    "RankScan",
    "Rate",
    "ReadingWarning",
    "Run",
    "SpectralAnalysis",
    "Status",
    "accelerate",
    "analyze",
    "analyze_map",
    "analyze_model",
    "analyze_spectrum",
    "compare",
    "fit",
    "gallery",
    "load",
    "load_model",
    "multistart",
    "performance_profile",
    "save_model",
    "scan_ranks",
]
