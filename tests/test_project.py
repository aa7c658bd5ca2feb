"""The docs' examples run, the API page is complete, imports point down, and installs work."""

import ast
import graphlib
import importlib.util
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxrcs

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text()
]


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.examples
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_in_the_docs(page):
    subprocess.run([sys.executable, "-W", "error", "-c", examples(page)], check=True, cwd=ROOT)


def test_links_between_the_pages_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}

    for page in ROOT / "README.md", *ROOT.glob("docs/*.md"):
        prose = re.sub(r"`+[^`]*`+", "", page.read_text())
        for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / file if file else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page, anchor)


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    modules = (
        jaxrcs,
        jaxrcs.losses,
        jaxrcs.models,
        jaxrcs.operators,
        jaxrcs.penalties,
        jaxrcs.schedules,
    )
    assert not [
        name for m in modules for name in m.__all__ if not re.search(rf"(`|## ){name}\b", text)
    ]


def test_imports_have_no_cycle():
    """Between top-level modules and subpackages, which is stricter than between files."""
    uses = {}
    for path in (ROOT / "jaxrcs").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), ".".join(parts[:-1])
                )
                targets = {f"{base}.{alias.name}".split(".")[1] for alias in node.names}
                uses.setdefault(parts[1], set()).update(targets - {parts[1]})
    order = list(graphlib.TopologicalSorter(uses).static_order())
    assert (
        order.index("operators")
        < order.index("_model")
        < order.index("_read")
        < order.index("_run")
    )


MISSING_EXTRAS = """
import jaxrcs
for extra, needs in (("estimators", "scikit-learn"), ("plot", "matplotlib")):
    try:
        getattr(jaxrcs, extra)
    except ImportError as error:
        assert needs in str(error), error
    else:
        raise AssertionError(extra)
"""


LOOPS = "print(jaxrcs.explain(jnp.abs, 0.0), file=open('loops', 'w'))"


@pytest.mark.examples
def test_every_kind_of_install_runs_the_readme(tmp_path):
    """A source archive is the one to go without a compiler, since a clone may hold an old build."""

    def run(*arguments, **more):
        python = tmp_path / "bin" / "python"
        environment = {k: v for k, v in os.environ.items() if k != "JAXRCS_KERNELS"} | more
        subprocess.run([python, *arguments], check=True, cwd=tmp_path, env=environment)

    subprocess.run([sys.executable, "-m", "venv", tmp_path], check=True)
    subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True)
    (wheel,), (archive,) = tmp_path.glob("*.whl"), tmp_path.glob("*.tar.gz")
    no_compiler = {"CC": "no-such-compiler", "CXX": "no-such-compiler"}
    for source, more in (wheel, {}), (f"git+{ROOT.as_uri()}", {}), (archive, no_compiler):
        run("-m", "pip", "install", "--quiet", source, **more)
        run("-c", examples(ROOT / "README.md") + MISSING_EXTRAS + LOOPS)
        built = not more and shutil.which("g++")
        words = "loops:       compiled kernels" if built else "they were not built"
        assert words in (tmp_path / "loops").read_text()
        run("-m", "pip", "uninstall", "--quiet", "--yes", "jaxrcs")
