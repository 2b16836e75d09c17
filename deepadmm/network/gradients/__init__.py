"""The three ways to differentiate the fixed iterations. Each works with any backend."""

from deepadmm.backends.base import Backend, Carry, ForwardPass
from deepadmm.network.gradients.checkpoint import checkpointed
from deepadmm.network.gradients.implicit import implicit


def unrolled(backend: Backend, task: ForwardPass, carry: Carry) -> Carry:
    """Keep the graph of every iteration."""
    return backend.unroll(task, carry, range(task.iterations))


GRADIENTS = {"unrolled": unrolled, "checkpoint": checkpointed, "implicit": implicit}
