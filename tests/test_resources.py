"""A solve that runs out of memory raises, and one that is over holds no file."""

import gc
import pickle
import subprocess
import sys
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrcs import RCS, models, operators, solve

from . import oracles

A, b = oracles.regression_data()

STARVED = """
import resource
import jax, numpy as np
from jaxrcs import RCS, models, solve
from jaxrcs._run import driver
from jaxrcs._execute import Execution

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
A = rng.normal(size=(5_000_000, 1))
problem = models.robust_regression(A, rng.normal(size=len(A)))
solve(problem, None, RCS(1, 0.1), max_epochs=1)
unlimited, now = resource.getrlimit(resource.RLIMIT_AS), Execution.now

def limiting(self, function, *args, **static):
    if function is starved:
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + int(share * A.nbytes), unlimited[1]))
    return now(self, function, *args, **static)

Execution.now = limiting
for starved in driver.begin, driver.advance:
    for share in 2 * [0.1, 0.4, 0.8]:
        try:
            solve(problem, None, RCS(1, 0.1), max_epochs=1)
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            print(starved.__name__, "memory" in str(error))
        resource.setrlimit(resource.RLIMIT_AS, unlimited)
starved = None
print(solve(problem, None, RCS(1, 0.1), max_epochs=1).epochs)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_failed_allocation_raises_in_any_program():
    command, root = [sys.executable, "-c", STARVED], Path(__file__).parent.parent
    child = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=120)
    assert set(child.stdout.splitlines()) == {"begin True", "advance True", "1"}, child.stderr


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "A.npy", A)
    return tmp_path / "A.npy"


def by_closure(matrix):
    return solve(lambda x: jnp.abs(operators.as_operator(matrix) @ x - b).mean(), np.zeros(5))


@pytest.mark.parametrize(
    "use",
    [
        lambda matrix: solve(models.robust_regression(matrix, b)),
        lambda matrix: solve(models.robust_regression(matrix[::-1], b[::-1]), method=RCS()),
        by_closure,
    ],
)
def test_a_mapped_file_is_let_go_of_with_the_array(use, file):
    matrix = np.load(file, mmap_mode="r")
    mapping, solution = weakref.ref(matrix._mmap), use(matrix)
    del matrix
    gc.collect()
    assert mapping() is None
    assert solution.value == pytest.approx(oracles.lad(A, b)[0], rel=1e-3)


def test_a_problem_keeps_its_mapping(file):
    problem = models.robust_regression(np.load(file, mmap_mode="c"), b)
    file.unlink()
    gc.collect()
    for each in problem, pickle.loads(pickle.dumps(problem)):
        oracles.assert_optimal(solve(each), oracles.lad(A, b)[0])


def test_a_program_that_outlives_the_array_maps_the_file_again(file):
    product = jax.jit(lambda x: operators.as_operator(np.load(file, mmap_mode="r")[1:]) @ x)
    product.lower(np.ones(5))
    gc.collect()
    np.testing.assert_allclose(product(np.ones(5)), A[1:].sum(1))
    file.unlink()
    with pytest.raises(Exception, match="Keep the array"):
        product(np.ones(5)).block_until_ready()
