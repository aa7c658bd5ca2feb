"""Check the solvers on a GPU against the CPU, and time them: `python -m benchmarks.gpu`."""
