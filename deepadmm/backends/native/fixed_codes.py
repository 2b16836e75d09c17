"""The map from filters to signals, using only a coder's nonzeros: ``kernel/fixed_codes.h``."""

from typing import cast

import numpy as np
import torch
from torch import Tensor

from deepadmm.backends.fixed_codes import FixedCodes
from deepadmm.backends.native.arrays import address, channels_first, channels_last
from deepadmm.backends.native.filters import FilterCoder
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator


class WorkingSetCodes(FixedCodes):
    """A view of the coder's own codes, which is valid only until the coder's next step."""

    operator: PolyphaseOperator

    def __init__(self, coder: FilterCoder, signals: Tensor, mask: Tensor | None) -> None:
        self.coder, self.operator = coder, cast(PolyphaseOperator, coder.layers[0].operator)
        super().__init__(signals, mask)
        count = coder.filter_shape[0]
        sums = np.zeros(count), np.zeros(count)
        coder.on_codes("measure_codes", *(address(each, [count], np.float64) for each in sums))
        self.energies, self.sizes = (torch.from_numpy(each.astype(coder.dtype)) for each in sums)

    def synthesise(self, atoms: Tensor) -> Tensor:
        coder, filters = self.coder, channels_last(self.operator.pack_filters(atoms))
        signals = np.empty(coder.signal_shape, coder.dtype)
        source = address(filters, coder.filter_shape, coder.dtype)
        coder.on_codes("synthesise_codes", source, coder.signal_address(signals))
        return channels_first(signals)

    def correlate(self, signals: Tensor) -> Tensor:
        coder, values = self.coder, channels_last(signals)
        filters = np.empty(coder.filter_shape, coder.dtype)
        result = address(filters, coder.filter_shape, coder.dtype)
        coder.on_codes("correlate_codes", coder.signal_address(values), result)
        return self.operator.unpack_filters(channels_first(filters))

    def pack(self, signals: Tensor) -> Tensor:
        return channels_first(channels_last(self.operator.pack(signals)))
