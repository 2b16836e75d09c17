"""Builds the native kernel, if there is a compiler. pyproject.toml holds everything else."""

import os
import platform
import runpy
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

NATIVE = Path("deepadmm/backends/native")
builds = runpy.run_path(str(NATIVE / "builds.py"))
extra_flags = os.environ.get("DEEPADMM_CXXFLAGS", "").split()  # these come last, and so prevail


class BuildPlainLibraries(build_ext):
    """The kernel is loaded by ctypes, and so serves every Python and every PyTorch."""

    def get_ext_filename(self, fullname: str) -> str:
        *package, build = fullname.split(".")
        return os.path.join(*package, builds["file_name"](build))

    def get_export_symbols(self, ext: Extension) -> list[str]:
        return []

    def run(self) -> None:
        try:
            super().run()
        except Exception as error:  # as when no compiler can even be set up
            self.warn(f"deepadmm will run on PyTorch alone: {error}")

    def build_extension(self, ext: Extension) -> None:
        # The builds share one source file, so each needs an object file of its own.
        source = Path(self.build_temp, f"{ext.name.rpartition('.')[2]}.cpp")
        source.parent.mkdir(parents=True, exist_ok=True)
        source.write_text('#include "binding.cpp"\n')
        ext.sources = [str(source)]
        super().build_extension(ext)


class WheelForAnyPython(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


def kernel(build: str) -> Extension:
    flags = [
        "-std=c++17",
        "-O3",
        "-g0",
        "-fno-wrapv",
        "-ffp-contract=fast",
        "-fvisibility=hidden",
        "-pthread",
    ]
    if sys.platform == "darwin":  # for aligned allocation
        flags += ["-mmacosx-version-min=11.0"]
    return Extension(
        f"deepadmm.backends.native.{build}",
        [str(NATIVE / "kernel/binding.cpp")],
        include_dirs=[str(NATIVE / "kernel")],
        depends=[str(header) for header in NATIVE.glob("kernel/*.*")],
        define_macros=[("DEEPADMM_FINGERPRINT", str(builds["fingerprint"]()))],
        extra_compile_args=[*flags, *builds["BUILDS"][build].flags, *extra_flags],
        extra_link_args=["-pthread"],
        language="c++",
        optional=True,
    )


# A Mac may build for another processor than its own.
target = os.environ.get("ARCHFLAGS") or platform.machine().lower()
is_x86 = ("x86_64" in target or "amd64" in target) and "arm64" not in target
setup(
    ext_modules=[kernel(build) for build in builds["BUILDS"] if is_x86 or build == "portable"],
    cmdclass={"build_ext": BuildPlainLibraries, "bdist_wheel": WheelForAnyPython},
    options={"build_ext": {"parallel": 3}},
)
