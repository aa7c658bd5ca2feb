"""R's `quantreg`, in a process that holds the data and answers each tolerance with a fit."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse

from .peers import Run
from .workloads import Data

_SCRIPT = Path(__file__).with_suffix(".R")


@functools.cache
def version() -> str | None:
    """None where R or the package is not installed."""
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", "-e", 'cat(format(packageVersion("quantreg")))']
    found = subprocess.run(command, capture_output=True, text=True)
    return found.stdout if found.returncode == 0 else None


def quantreg(data: Data) -> Run:
    """`pfn`, an interior point with a working set; `sfn` for a sparse matrix."""
    process = _start(data)

    def run(tol: float) -> np.ndarray:
        nonlocal process
        if process.poll() is not None:
            process = _start(data)
        try:
            print(tol, file=process.stdin, flush=True)
            return np.array(process.stdout.readline().split(), float).reshape(data.A.shape[1])
        except BaseException:  # the time cap; R must not run on beside the next solver
            process.kill()
            process.wait()
            raise

    return run


def _start(data: Data) -> subprocess.Popen[str]:
    A, is_sparse = data.A, scipy.sparse.issparse(data.A)
    arrays = (A.data, A.indices + 1, A.indptr + 1) if is_sparse else (A.T.ravel(),)
    with tempfile.NamedTemporaryFile() as file:
        np.concatenate([data.b, *arrays], dtype=float).tofile(file.name)
        arguments = file.name, *A.shape, A.nnz if is_sparse else 0, data.p
        pipe, command = subprocess.PIPE, ["Rscript", _SCRIPT, *map(str, arguments)]
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)
        process.stdout.readline()
    return process
