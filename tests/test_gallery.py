"""Run every file of the gallery at its small size, and every notebook.

A gallery file checks its own result, and exits with an error if it falls short.
"""

import os
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

pytestmark = pytest.mark.examples

ROOT = Path(__file__).parents[1]
GALLERY = sorted(ROOT.glob("problems/[!_]*.py"))
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
TIMEOUT = 600


def each(paths):
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.stem)


def run_small(name, out, env=None):
    command = [sys.executable, "-m", f"problems.{name}", "--small", "--out", out]
    result = subprocess.run(
        command, cwd=ROOT, env=env, capture_output=True, encoding="utf-8", timeout=TIMEOUT
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    return result.stdout


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def assert_figures_and_no_warnings(notebook):
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    assert not [output.text for output in outputs(notebook) if output.get("name") == "stderr"]


@each(GALLERY)
def test_gallery_file_meets_its_own_checks(path, tmp_path):
    run_small(path.stem, tmp_path)


def test_svm_table_says_when_the_real_data_is_missing(real_data, tmp_path):
    """Where the data really is missing, the test above has already taken this path."""
    env = {name: value for name, value in os.environ.items() if name != "JAXRCS_DATA"}
    assert real_data.NO_DATA in run_small("svm_table", tmp_path, env)


@each(NOTEBOOKS)
def test_notebook_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, the only kernel is that of the running interpreter.
    manager = AsyncKernelManager(
        kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
        connection_file=str(tmp_path / "kernel.json"),
        ip="127.0.0.1",
    )
    client = NotebookClient(notebook, km=manager, timeout=TIMEOUT)
    env = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    client.execute(cwd=ROOT, env=env, cleanup_kc=True)
    assert_figures_and_no_warnings(notebook)


@each(NOTEBOOKS)
def test_notebook_is_saved_with_its_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert_figures_and_no_warnings(notebook)
