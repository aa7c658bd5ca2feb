"""Build the compiled loops, if there is a compiler. All else is in pyproject.toml."""

from importlib.metadata import distribution
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, setup

NATIVE = Path("jaxrcs/_kernels/native")
# Without contraction into fused multiply-adds, every instruction set gives the same bits.
FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=off", "-pthread"]
HEADERS = Path(find_spec("jaxlib").origin).parent / "include"
EIGEN = distribution("cmeel-eigen").locate_file("cmeel.prefix/include/eigen3")

kernels = Extension(
    "jaxrcs._kernels._native",
    [str(NATIVE / "module.cc")],
    depends=sorted(map(str, NATIVE.glob("*.h"))),
    extra_compile_args=[*FLAGS, "-isystem", str(HEADERS), "-isystem", str(EIGEN)],
    extra_link_args=["-pthread"],
    py_limited_api=True,  # it calls nothing of Python's, so one build serves every version
    optional=True,
)
setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp311"}})
