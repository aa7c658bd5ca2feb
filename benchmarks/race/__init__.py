"""jaxrcs beside its fastest peers, timed to the same accuracy: `python -m benchmarks.race`."""
