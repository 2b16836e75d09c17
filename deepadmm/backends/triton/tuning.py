"""How each kernel divides its work. These values compile without spilling many registers."""

from typing import Any, NamedTuple

from triton import cdiv


class Tiling(NamedTuple):
    """The rows and the warps of one program, and how many loads of a loop are in flight."""

    rows: int
    warps: int
    stages: int = 1

    def programs(self, rows: int) -> int:
        return int(cdiv(rows, self.rows))

    def options(self) -> dict[str, Any]:
        return {"ROW_BLOCK": self.rows, "num_warps": self.warps, "num_stages": self.stages}


MATRIX = Tiling(128, 8, 3)
FILTERS = Tiling(64, 4, 1)
OVERLAP_ADD = Tiling(256, 4, 1)
GATHER = Tiling(64, 4, 1)
SPREAD = Tiling(128, 4, 3)
SHRINK = Tiling(64, 4, 3)
# One product takes this many atoms and entries of a matrix, or this many taps of filters.
MATRIX_ATOMS, MATRIX_ENTRIES = 128, 32
TAPS = 64
# Larger tiles of filters, or several loads of more maps, would not fit in some GPUs' shared memory.
MAX_FILTER_TILE, MAX_PIPELINED_MAPS = 4096, 32
