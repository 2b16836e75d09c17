"""Watching which PyTorch functions run."""

import torch
from torch.overrides import TorchFunctionMode


class Spy(TorchFunctionMode):
    """Records each function's name, with the tensors that it returned and took."""

    def __init__(self):
        super().__init__()
        self.calls, self.results = [], []

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        if outputs := list(tensors_in(result)):
            name = function.__name__
            self.calls.append((name, list(tensors_in((arguments, keywords))) + outputs))
            self.results.append((name, outputs))
        return result


def tensors_in(value):
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, (list, tuple, dict)):
        for item in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(item)
