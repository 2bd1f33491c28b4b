"""Results that an earlier release pickled name their classes by modules that have since moved."""

import sys

from cpanalysis import source
from cpanalysis.files import arrays, options
from cpanalysis.files.arrays import tensor
from cpanalysis.linear import rates


def keep_old_paths() -> None:
    """Let `pickle` find the classes where they were."""
    moved = {
        "analysis.rates": rates,
        "files.core": arrays,
        "files.core.options": options,
        "files.core.source": source,
        "files.core.tensor": tensor,
    }
    sys.modules.update({f"cpanalysis.{old}": module for old, module in moved.items()})
