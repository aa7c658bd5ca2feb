"""The few loops that XLA runs badly on a CPU. Each is C++ in `native/`, with a twin in JAX."""
