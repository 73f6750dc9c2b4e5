import json
import os
import socket
import subprocess
import sys

import jax
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik.likelihood import normal
from pseudolik.pairwise.engines import basis, direct, dyad_kernels, expansion_influence, panels, star_kernels
from pseudolik.pooled import newton as pooled
from pseudolik.pooled import scale_blocks
from tests.support import FORMULA, REFERENCE, ROOT, python

JITTED = type(jax.jit(abs))
FIT = ("fit", REFERENCE / "censored.csv", "--formula", FORMULA, "--blocks", "2", "--method", "joint", "--json")


def test_every_kernel_lowers_for_cuda(censored, monkeypatch):
    homes = (normal, pooled, scale_blocks, basis, direct, dyad_kernels, expansion_influence, panels, star_kernels)
    kernels = {value for home in homes for value in vars(home).values() if isinstance(value, JITTED)}
    calls = {}

    def recording(kernel):
        def call(*arguments):
            calls[kernel] = arguments
            return kernel(*arguments)

        return call

    for name, module in list(sys.modules.items()):
        for key, value in list(vars(module).items()) if name.startswith("pseudolik.") else ():
            if isinstance(value, JITTED):
                assert value in kernels, f"{name}.{key} is not among the kernels checked"
                monkeypatch.setattr(module, key, recording(value))
    for options in ({"blocks": 2}, {"engine": "direct"}, {"method": "pooled"}):
        pseudolik.tobit(FORMULA, censored, **options)
    pseudolik.log_bivariate_normal_cdf(0.0, 1.0, 0.5)

    assert set(calls) == kernels
    with jax.enable_x64(True):
        for kernel, arguments in calls.items():
            exported = jax.export.export(kernel, platforms=["cuda"])(*arguments)
            assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()


@pytest.fixture(scope="module")
def one_device(censored):
    return pseudolik.tobit(FORMULA, censored, blocks=2, method="joint", device="cpu").conf_int()


def test_virtual_devices(one_device):
    found = json.loads(python("-m", "pseudolik", *FIT, "--device", "all", env={"JAX_NUM_CPU_DEVICES": "3"}).stdout)
    assert found["device"] == "cpu × 3"
    assert_allclose(list(found["conf_int"].values()), one_device, rtol=1e-7)


def test_two_processes_on_loopback(one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # gRPC would send even loopback traffic to a proxy.
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    commands = ([sys.executable, "examples/cluster.py", address, "2", str(rank), *FIT] for rank in range(2))
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE, cwd=ROOT, env=environment) for command in commands]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        found = json.loads(output[output.index(b"{") :])
        assert found["device"] == "cpu × 2 in 2 processes"
        assert_allclose(list(found["conf_int"].values()), one_device, rtol=1e-7)
