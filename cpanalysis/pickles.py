"""Results that an earlier release pickled name their classes by modules that have since moved."""

import sys
from types import ModuleType
from typing import Any

from cpanalysis import source
from cpanalysis.engine import advice, forecast, rates, runs, spectra
from cpanalysis.engine.spectra import operator
from cpanalysis.files import options
from cpanalysis.files.arrays import tensor
from cpanalysis.maps import accelerate
from cpanalysis.maps import fixed_point as spectral_point
from cpanalysis.maps.analysis import MapAnalysis
from cpanalysis.tensor import curvature, point

_HOMES = [source, options, tensor, advice, forecast, rates, runs, accelerate, spectral_point, curvature]
_HOMES += [spectra, operator]
_RENAMED = {"LocalModel": point.TensorPoint, "MapAnalysis": MapAnalysis}
_OLD_MODULES = {
    "analysis": "rates advice forecast runs maps.analysis maps.given",
    "files": "core core.options core.source core.tensor",
    "fitting": "accelerate",
    "linear": "arnoldi derivative differences enclosure fields local map_spectrum operator rates spectrum transient "
    "verdict",
}


class _Retired:
    """Stands for a part that an analysis had computed, and will compute again."""

    def __new__(cls, *_: Any) -> "_Retired":
        return super().__new__(cls)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return _Retired


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return _RENAMED.get(name) or next((getattr(home, name) for home in _HOMES if hasattr(home, name)), _Retired)


def keep_old_paths() -> None:
    """Let `pickle` find the classes where they were."""
    for package, modules in _OLD_MODULES.items():
        sys.modules.update({(name := f"cpanalysis.{package}.{old}"): _OldModule(name) for old in modules.split()})
