"""The few loops that XLA runs badly on a CPU. Each is C++ in `native/`, with a twin in JAX.

But for the factorisations they are loops only, and take every threshold as an argument. The
twin runs on other platforms, on several devices and in exports, and gives the derivatives.

- A kernel built against the oldest supported jaxlib runs on later ones, but not the reverse. The
  build pins it, and `library` tries one call before relying on them.
- Waiting on XLA's thread pool from inside a kernel can deadlock, so they start their own threads.
- Those that fill a large result ask Linux for large pages: page faults outlast the copy.
- Indices are clamped, since traced ones cannot be checked.
- Long sums go in runs. One running sum over sorted rows errs by more than the dual bound allows.
- The factorisations are Eigen's, which is header-only and so needs no call to Python.
  The build admits only Eigen's MPL 2.0 parts. CHOLMOD's supernodal code is under the GPL.
"""
