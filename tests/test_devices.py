"""Row-sharded data, on four CPU devices and in two processes."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrcs import RCS, Composite, CoordinateADMM, models, penalties, solve

from . import oracles

N, D = 256, 24
A, b = oracles.regression_data(N, D)
METHODS = {"RCS": RCS(4, 0.1), "ADMM": CoordinateADMM(4, finish=False), "default": None}


def sharded(mesh):
    sharding = jax.NamedSharding(mesh, jax.P("rows"))
    return [jax.make_array_from_callback(a.shape, sharding, a.__getitem__) for a in (A, b)]


def fit(A, b, name):
    problem = models.robust_regression(A, b, penalty=penalties.l1(0.05))
    return solve(problem, method=METHODS[name], max_epochs=20).x


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", METHODS)
def test_four_devices_give_the_same_answer_and_gather_nothing(name):
    data = sharded(jax.sharding.Mesh(np.array(jax.devices()), ("rows",)))
    compiled = jax.jit(lambda A, b: fit(A, b, name)).lower(*data).compile()
    np.testing.assert_allclose(compiled(*data), fit(A, b, name), atol=1e-9)
    text = compiled.as_text()
    assert not re.search(rf"\[({N},{D}|{D},{N}|{D // 4},{N})\]", text)  # no device holds all rows
    if name == "RCS":
        steps = [c for c in text.split("\n\n") if re.search(rf"f64\[{D // 4}\]\S* all-reduce", c)]
        assert [len(re.findall(r" all-(reduce|gather)\(", step)) for step in steps] == [1]


def test_a_plain_function_on_a_mesh_with_explicit_axes():
    A_sharded, b_sharded = sharded(jax.make_mesh((4,), ("rows",)))
    problem = Composite(lambda y: jnp.abs(y).mean(), lambda x: A_sharded @ x - b_sharded)
    solution = solve(problem, np.zeros(D))
    oracles.assert_optimal(solution, oracles.lad(A, b)[0])
    assert solution.state.arrays["point.s"].sharding.shard_shape((N,)) == (N // 4,)


WORKER = """
import json, sys
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
address = "127.0.0.1:29517"
jax.distributed.initialize(
    address, 2, int(sys.argv[1]), coordinator_bind_address=address,
    cluster_detection_method="deactivate", initialization_timeout=120,
)
from tests.test_devices import fit, sharded
data = sharded(jax.sharding.Mesh(np.array(jax.devices()), ("rows",)))
results = {name: np.asarray(fit(*data, name)).tolist() for name in ("RCS", "default")}
open(f"{sys.argv[2]}/{sys.argv[1]}.json", "w").write(json.dumps(results))
"""


@pytest.mark.slow
def test_two_processes_give_the_same_answer(tmp_path):
    """They run in a network namespace of their own, which has only a loopback interface."""
    isolate = ["unshare", "--map-root-user", "--net", "--uts"]
    if (
        not (shutil.which("unshare") and shutil.which("ip"))
        or subprocess.run([*isolate, "true"]).returncode
    ):
        pytest.skip("needs unshare and ip, to keep the processes on loopback")
    first, second = (
        shlex.join(["timeout", "200", sys.executable, "-c", WORKER, i, str(tmp_path)]) for i in "01"
    )
    script = f"set -e; hostname localhost; ip link set lo up; {first} & {second}; wait $!"
    subprocess.run([*isolate, "sh", "-c", script], check=True, cwd=Path(__file__).parent.parent)
    for i in "01":
        for name, x in json.loads((tmp_path / f"{i}.json").read_text()).items():
            np.testing.assert_allclose(x, fit(A, b, name), atol=1e-9)
