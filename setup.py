"""Compiles the kernels. Everything else is declared in pyproject.toml."""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNELS = Path("lnsum_stats", "_kernels")

# The two -fno flags let the compiler vectorise sqrt and conditional moves, and change no result.
# -march=native would break wheels, and -ffast-math would break inf, nan and subnormals.
GCC_AND_CLANG_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]


class BuildKernels(build_ext):
    def build_extensions(self) -> None:
        for extension in self.extensions:
            extension.extra_compile_args = ["/O2"] if self.compiler.compiler_type == "msvc" else GCC_AND_CLANG_FLAGS
        super().build_extensions()


kernels = Extension(
    "lnsum_stats._kernels.native",
    [(KERNELS / "native.pyx").as_posix()],
    include_dirs=[KERNELS.as_posix()],
    depends=sorted(header.as_posix() for header in KERNELS.glob("*.h")),
)
setup(ext_modules=cythonize([kernels], build_dir="build"), cmdclass={"build_ext": BuildKernels})
