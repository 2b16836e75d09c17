"""The devices that these tests can run on."""

from contextlib import contextmanager, nullcontext

import torch

from tests.cuda import simulated

# The runner sets this to "cuda" or "sim", and make test-triton to "cpu". Without it, the tests that
# need a device are skipped.
VARIABLE = "DEEPADMM_TEST_DEVICE"
# Checking that a device exists takes one tensor, so a test that only did that would not pass.
_LEAST_WORK = 3
_UNUSED = "The test did no work on the device."


class Cuda:
    name = type = "cuda"
    # Some of CUDA's kernels add in an order that varies from run to run.
    is_deterministic = False

    @contextmanager
    def running(self):
        """The block must use the device. An error in one of its kernels is raised at its end."""
        before = self._allocations()
        yield
        torch.cuda.synchronize()
        assert self._allocations() - before >= _LEAST_WORK, _UNUSED

    def trainer_flags(self, mixed_precision=None):
        flags = ["--trainer.accelerator=cuda", "--trainer.devices=1"]
        return flags + ([f"--trainer.precision={mixed_precision}"] if mixed_precision else [])

    def still_works(self):
        """After a failed kernel, every CUDA call of the process raises the same error."""
        try:
            return torch.ones(1, device=self.name).item() == 1
        except RuntimeError:
            return False

    def _allocations(self):
        return torch.cuda.memory_stats().get("allocation.all.allocated", 0)


class Simulated:
    name, type = simulated.DEVICE, simulated.NAME
    is_deterministic = True

    @contextmanager
    def running(self):
        """The block must use the device. Convolutions round to TF32, as they do on CUDA."""
        with simulated.Simulator(tf32=True) as simulator:
            yield
        assert simulator.operators.total() >= _LEAST_WORK, _UNUSED

    def trainer_flags(self, mixed_precision=None):
        from tests.cuda.simulated_training import trainer_flags  # Lightning is slow to import.

        return trainer_flags(mixed_precision)

    def still_works(self):
        return True


class Interpreter:
    """Triton's interpreter, which runs its kernels on the CPU if TRITON_INTERPRET is 1."""

    name = type = "cpu"
    running = nullcontext


DEVICES = {device.type: device for device in (Cuda(), Simulated(), Interpreter())}
