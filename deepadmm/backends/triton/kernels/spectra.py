"""The product of a spectrum with a small complex matrix at each frequency."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor


@triton.jit(do_not_specialize=["frequencies"])
def multiply(
    result: tensor,
    spectrum: tensor,
    columns: tensor,
    frequencies: tensor,
    CHANNELS: constexpr,
    BLOCK: constexpr,
) -> None:
    """Set ``result[b, c] = Σ_d columns[d, c] · spectrum[b, d]``. Planes are (frequencies, 2)."""
    blocks = tl.cdiv(frequencies, BLOCK)
    plane, frequency = tl.program_id(0) // blocks, tl.program_id(0) % blocks * BLOCK
    frequency += tl.arange(0, BLOCK)
    entries, inside = 2 * frequency[:, None] + tl.arange(0, 2), (frequency < frequencies)[:, None]
    channel, size = plane % CHANNELS, 2 * frequencies.to(tl.int64)
    real, imaginary = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
    for other in tl.static_range(CHANNELS):
        a, b = tl.split(tl.load(columns + (other * CHANNELS + channel) * size + entries, inside))
        x, y = tl.split(tl.load(spectrum + (plane - channel + other) * size + entries, inside))
        real += a * x - b * y
        imaginary += a * y + b * x
    tl.store(result + plane * size + entries, tl.join(real, imaginary), inside)
