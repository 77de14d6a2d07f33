"""The same key gives the same numbers on any number of devices and processes."""

import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffprice as dp

JOB = """
def job():
    option, market = dp.European([90.0, 110.0], 1.0), dp.Market(100.0, 0.03)
    engine = dp.MonteCarlo(jax.random.key(0), paths=5000, steps=4)
    model = dp.Bates(0.04, 2.0, 0.06, 0.5, -0.7, 0.4, -0.1, 0.15)
    total = jax.grad(lambda model: dp.price(option, model, market, engine).sum())
    result = dp.evaluate(option, model, market, engine)
    slopes = jax.tree.leaves(jax.jit(total)(model))
    return [float(x) for x in (*np.array(result.value), *np.array(result.error), *slopes)]
"""
WORKER = f"""
import sys, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import diffprice as dp
{JOB}
print("\\nRESULT", jax.device_count(), *job())
"""


@pytest.mark.slow
def test_two_processes_of_two_devices_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, "-c", WORKER, address]
    workers = [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE, text=True, env=environment)
        for rank in "01"
    ]
    try:
        names = {"dp": dp, "jax": jax, "np": np}
        exec(JOB, names)
        alone = names["job"]()
        for worker in workers:
            count, *numbers = (
                worker.communicate(timeout=300)[0].split("RESULT")[1].splitlines()[0].split()
            )
            assert count == "4"
            assert_allclose(np.array(numbers, float), alone, rtol=1e-11)
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_paths():
    def gradient_memory(paths):
        engine, option = dp.MonteCarlo(0, paths, 250), dp.European(100.0, 1.0)
        gradient = jax.jit(
            jax.grad(lambda model: dp.price(option, model, dp.Market(100.0), engine))
        )
        compiled = gradient.lower(dp.Heston(0.04, 2.0, 0.06, 0.5, -0.7)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert gradient_memory(10**7) < 50e6
