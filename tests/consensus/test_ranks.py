"""Real processes on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from deepadmm import consensus
from tests.consensus.shards import PENALTY, SIZE, shard

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
ENVIRONMENT = {
    **os.environ,
    "PYTHONPATH": str(Path(__file__).parents[2]),
    "GLOO_SOCKET_IFNAME": "lo",
    "OMP_NUM_THREADS": "1",
}


@pytest.mark.slow
def test_ranks_under_torchrun_find_the_single_machines_answer(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=3"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [*torchrun, "-m", "tests.consensus.shards", tmp_path]
    subprocess.run(command, env=ENVIRONMENT, check=True, timeout=240)

    X, y, labels = zip(*map(shard, range(3)), strict=True)
    ranks = [torch.load(tmp_path / f"rank-{rank}.pt") for rank in range(3)]
    for loss in (consensus.Logistic(X, labels), consensus.LeastSquares(X, y)):
        alone = consensus.solve(loss, PENALTY, tol=1e-8)
        for seen in ranks:
            x, objective, iterations, sent = seen[type(loss).__name__]
            torch.testing.assert_close(x, alone.x, rtol=0, atol=1e-9)
            assert (objective, iterations) == (pytest.approx(alone.objective), alone.iterations)
            assert sent[3:] == [8 * (SIZE + 5)] * iterations
    assert all("differ in the size" in seen["mismatch"] for seen in ranks)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["die", "freeze"])
def test_when_a_rank_fails_the_other_ends_with_an_error(fault, tmp_path):
    command = [sys.executable, "-m", "tests.consensus.shards", tmp_path, fault]
    survivor, victim = (
        subprocess.Popen(command, env={**ENVIRONMENT, "RANK": rank}, stderr=subprocess.PIPE)
        for rank in "01"
    )
    try:
        _, complaint = survivor.communicate(timeout=120)
    finally:
        for process in (survivor, victim):
            process.kill()
            process.communicate()
    assert survivor.returncode == 1
    assert b"ConnectionError: rank 0 lost the others" in complaint


def test_data_on_a_device_that_the_group_cannot_send_from_is_named(monkeypatch):
    """A group whose only backend is for CUDA, as NCCL's is."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("cuda:gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        loss = consensus.LeastSquares(*shard(0)[:2])
        with pytest.raises(ValueError, match=r"the data is on cpu.*only tensors on cuda"):
            consensus.solve(loss, distributed=True)
        assert consensus.solve(loss, distributed=dist.new_group(backend="gloo")).converged
    finally:
        dist.destroy_process_group()
