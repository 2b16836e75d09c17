"""Finding and calling the compiled kernel. The structures mirror those of its headers."""

import ctypes
import functools
import os
import sys
from ctypes import Structure, c_double, c_int64, c_void_p
from pathlib import Path

from deepadmm.backends.native.builds import BUILDS, file_name, fingerprint

SWITCH = "DEEPADMM_KERNEL"

_OUT_OF_MEMORY = -1


def _fields(kind: object, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]  # type: ignore[misc]


class Options(Structure):
    _fields_ = _fields(c_int64, "batch threads one_sided exact smooth joint")


class Geometry(Structure):
    _fields_ = (
        *_fields(c_int64 * 3, "code kernel stride origin phases"),
        *_fields(c_int64, "channels atoms"),
    )


class DescentPlan(Structure):
    _fields_ = (*_fields(c_int64, "coarse first"), ("tolerance", c_double), ("bounds", c_void_p))


class Steps(Structure):
    _fields_ = (
        *_fields(c_void_p, "signal bounds beta rho smooth dual_scale scans fit synthesis sums"),
        ("alpha", c_double),
        *_fields(c_int64, "count measure settle long_steps"),
        ("link", c_void_p * 4),
        ("plan", DescentPlan),
    )


class Terms(Structure):
    _fields_ = (
        *_fields(c_void_p, "l1 l2 weights"),
        *_fields(c_int64, "sample_stride position_stride atom_stride group"),
    )


class Overshoot(Structure):
    _fields_ = (
        *_fields(c_void_p, "point bounds gradient ratio energy"),
        ("share", c_double),
        *_fields(c_void_p, "deep_point deep_gradient"),
    )


class Iterate(Structure):
    _fields_ = _fields(c_void_p, "code dual norms")


class State(Structure):
    """The layout of both ``MatrixState`` and ``PairState``."""

    _fields_ = _fields(c_void_p, "first second third fourth")


class SecondLayer(Structure):
    _fields_ = (
        ("geometry", Geometry),
        *_fields(c_void_p, "filters bounds norms"),
        ("mu", c_double),
        *_fields(c_int64, "one_sided"),
    )


class ContextLayout(Structure):
    _fields_ = (
        ("geometry", Geometry),
        *_fields(c_int64, "batch width depth one_sided threads"),
        ("dilations", ctypes.POINTER(c_int64)),
    )


class ContextTensors(Structure):
    _fields_ = (
        *_fields(c_void_p, "multiplier old_z old_w old_maps mix filters"),
        *_fields(c_void_p, "gather gather_bias scatter scatter_bias slopes usual"),
        ("spread", ctypes.POINTER(c_void_p)),
        *_fields(c_void_p, "z w fit"),
        ("maps", ctypes.POINTER(c_void_p)),
    )


class RidgeTensors(Structure):
    _fields_ = _fields(c_void_p, "signal old_z old_w mix alpha rho smooth lags multiplier fit")


class BrightnessLayout(Structure):
    _fields_ = _fields(c_int64, "batch height width down across channels threads")


class BrightnessTensors(Structure):
    _fields_ = _fields(c_void_p, "image weight features maps")


class FrozenLayer(Structure):
    _fields_ = (
        *_fields(c_void_p, "rotations atoms eigenvalues norms thresholds steps"),
        *_fields(c_int64, "size rank count bases iterations one_sided wide"),
    )


class TopKCall(Structure):
    _fields_ = (
        *_fields(c_void_p, "atoms table signals thresholds values indices"),
        ("damping", c_double),
        *_fields(
            c_int64,
            "batch wide first_candidates candidates places iterations passes one_sided threads",
        ),
    )


class Kernel:
    """One build of the kernel. Calls release the GIL."""

    def __init__(self, build: str, path: Path) -> None:
        self.build, self.path, self._library = build, path, ctypes.CDLL(str(path))

    def __call__(self, name: str, *arguments: object) -> int:
        """Call the function ``name``. Integers are passed as int64, and structures by reference."""
        function = getattr(self._library, name)
        function.restype = c_int64
        result = function(*map(_for_c, arguments))
        if result == _OUT_OF_MEMORY:
            raise MemoryError("The native kernel could not allocate memory.")
        if result < 0:
            raise RuntimeError(f"The native kernel failed in {name}. Set {SWITCH}=off to avoid it.")
        return result


def current_kernel() -> Kernel | None:
    """Return the build that ``DEEPADMM_KERNEL`` names, by default the widest, or None if off."""
    wanted = os.environ.get(SWITCH, "").lower()
    if wanted == "off":
        return None
    kernels = installed_kernels()
    if wanted and wanted not in kernels:
        raise ValueError(f"{SWITCH} must be {' or '.join(['off', *kernels])} here, got {wanted!r}")
    return kernels.get(wanted) or next(iter(kernels.values()), None)


def describe_kernel() -> str:
    if kernel := current_kernel():
        return f"native kernel: {kernel.build}"
    if installed_kernels():
        return f"PyTorch only: {SWITCH} is off"
    return "PyTorch only: no kernel was built"


@functools.cache
def installed_kernels() -> dict[str, Kernel]:
    """Return the builds that this processor can run, widest first.

    All of ``sys.path`` is searched: a clone imports its own files, but may have no built kernel.
    """
    here = Path(__file__).parent
    for folder in (here, *(Path(entry, *here.parts[-3:]) for entry in sys.path)):
        if portable := _load("portable", folder):
            widest = portable("widest_vector")
            runnable = [name for name, build in BUILDS.items() if build.vector_bytes <= widest]
            return {name: kernel for name in runnable if (kernel := _load(name, folder))}
    return {}


def _load(build: str, folder: Path) -> Kernel | None:
    try:
        kernel = Kernel(build, folder.absolute() / file_name(build))
    except OSError:
        return None
    if kernel("fingerprint") != fingerprint():
        return None
    kernel("borrow_threads", _start_of_parallel_region())
    return kernel


def _for_c(value: object) -> object:
    if isinstance(value, int):
        return c_int64(value)
    return ctypes.byref(value) if isinstance(value, Structure) else value


def _start_of_parallel_region() -> object:
    """Return ``GOMP_parallel`` from the OpenMP runtime that PyTorch has loaded, or None."""
    if sys.platform != "linux" or "torch" not in sys.modules:
        return None
    return getattr(ctypes.CDLL(None), "GOMP_parallel", None)
