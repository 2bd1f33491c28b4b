"""The kernel that OpenBLAS runs. The peers spend their time in it, so it must be the best that the processor has."""

import os
import subprocess
import sys

_PINS = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
_ASK = (
    "import numpy, threadpoolctl\n"
    "print(next((each['architecture'] for each in threadpoolctl.threadpool_info() if 'architecture' in each), ''))"
)


def _kernel(environment: dict[str, str]) -> str:
    found = subprocess.run([sys.executable, "-c", _ASK], env=environment, capture_output=True, text=True, check=True)
    return found.stdout.strip()


def kernel_line() -> str:
    """The kernel in words. Exits if the environment pins another one than OpenBLAS would choose by itself."""
    used = _kernel(dict(os.environ))
    native = _kernel({name: value for name, value in os.environ.items() if name not in _PINS})
    if used != native:
        sys.exit(
            f"OpenBLAS is pinned to its {used} kernel, but this processor has {native}, so the peers would be slowed. "
            f"Run: env {' '.join(f'-u {name}' for name in _PINS)} python {' '.join(sys.argv)}"
        )
    return f"OpenBLAS on its native {used} kernel" if used else "a BLAS that does not name its kernel"
