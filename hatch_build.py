"""Builds the compiled core into the wheel or, for an editable install, beside its source.

Where that fails, as without a C compiler, the package is built without it and runs on NumPy.
CPANALYSIS_REQUIRE_CORE=1 makes such a failure an error, and CFLAGS adds to the compiler's flags.
"""

import os
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGE = Path("solvers/cpsolvers/compiled")
FLAGS = ["-std=gnu11", "-O2", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden", "-pthread"]


def compile_core(root: Path, folder: Path) -> Path:
    """Compile the core into a folder, and return its file."""
    from setuptools import Distribution, Extension

    sources = sorted(str(path) for path in (root / PACKAGE / "c").glob("*.c"))
    extension = Extension("_core", sources, extra_compile_args=FLAGS, extra_link_args=["-pthread"], py_limited_api=True)
    command: Any = Distribution({"ext_modules": [extension]}).get_command_obj("build_ext")
    command.build_lib, command.build_temp, command.force = str(folder), str(folder / "objects"), True
    command.ensure_finalized()
    command.run()
    return Path(command.get_ext_fullpath("_core"))


class CoreHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch, package = tempfile.TemporaryDirectory(), Path(self.root) / PACKAGE
        if version == "editable":
            for stale in package.glob("_core.*.so"):
                stale.unlink()
        try:
            core = compile_core(Path(self.root), Path(self._scratch.name))
        except Exception as error:  # setuptools has a type for each way in which a tool chain can be missing
            if os.environ.get("CPANALYSIS_REQUIRE_CORE"):
                raise
            self.app.display_warning(f"The compiled core was not built, so NumPy will do its work: {error}")
            return
        if version == "editable":
            (package / core.name).write_bytes(core.read_bytes())
            return
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["force_include"][str(core)] = f"cpsolvers/compiled/{core.name}"
        build_data.update(pure_python=False, tag=f"cp311-abi3-{platform}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
