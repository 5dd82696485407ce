"""Build the Cython kernels. Everything else is in pyproject.toml."""

import os
import tempfile
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

CORE = Path("zibrmix/_core")
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
    "cpow": True,
    "auto_pickle": False,
}


class BuildKernels(build_ext):
    """Choose flags for the compiler at hand. Without OpenMP, a fit uses one thread."""

    def finalize_options(self):
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def build_extensions(self):
        if self.compiler.compiler_type == "msvc":
            flags, openmp, openmp_link = ["/O2", "/std:c11"], ["/openmp"], []
        else:
            flags = ["-O3", "-g0", "-fno-math-errno"]
            openmp = openmp_link = ["-fopenmp"] if self._has_openmp() else []
        for extension in self.extensions:
            threaded = extension.name.endswith(".kernel")
            extension.extra_compile_args = flags + (openmp if threaded else [])
            extension.extra_link_args = openmp_link if threaded else []
        super().build_extensions()

    def _has_openmp(self):
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text("#include <omp.h>\nint main() { return !omp_get_wtime(); }")
            options = {"output_dir": folder, "extra_postargs": ["-fopenmp"]}
            try:
                objects = self.compiler.compile([str(source)], **options)
                self.compiler.link_executable(objects, "probe", **options)
            except CCompilerError:
                return False
        return True


def extension(source):
    loops = sorted(CORE.glob("simd/*.c")) if source.stem == "sweeps" else []
    return Extension(
        f"zibrmix._core.{source.stem}",
        [path.as_posix() for path in [source, *loops]],
        include_dirs=[CORE.as_posix(), np.get_include()],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
        depends=[path.as_posix() for path in CORE.glob("simd/*.h")],
    )


setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=cythonize(
        [extension(source) for source in sorted(CORE.glob("*.pyx"))],
        compiler_directives=DIRECTIVES,
        build_dir="build",
    ),
)
