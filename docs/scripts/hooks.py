"""MkDocs hooks that add the pages from outside ``docs/``, and a reference of all public names."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from mkdocs.structure.files import File, Files

import gpurecon

ROOT = Path(__file__).parents[2]
_OUTSIDE = ("CONTRIBUTING.md", "CITATION.cff", "LICENSE", "checkpoints/*.md", "examples/*.ipynb")


def on_files(files: Files, config: Any) -> Files:
    """Add the README as the front page, the other files of `_OUTSIDE`, and the reference."""
    outside = [path for pattern in _OUTSIDE for path in ROOT.glob(pattern)]
    paths = {path.relative_to(ROOT).as_posix(): path for path in outside}
    for name, path in {**paths, "index.md": ROOT / "README.md"}.items():
        files.append(File.generated(config, name, abs_src_path=str(path)))
    reference = "\n".join(["# Reference\n", *_reference_lines(gpurecon)])
    files.append(File.generated(config, "reference.md", content=reference))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Rewrite a page's links for the site, in which ``docs/`` is the top folder."""
    is_outside = Path(page.file.abs_src_path or "").parent != ROOT / "docs"
    if is_outside:  # "](docs/a.md" becomes "](a.md", and "](../docs/a.md" becomes "](../a.md"
        markdown = re.sub(r"\]\((\.\./)?docs/", r"](\1", markdown)
    else:
        markdown = markdown.replace("](../", "](")
    return markdown.replace("](README.md", "](index.md")


def _reference_lines(package: ModuleType) -> Iterator[str]:
    """Yield a mkdocstrings entry for each public callable of a package and of its subpackages."""
    yield f"## {package.__name__}\n"
    public = {name: getattr(package, name) for name in package.__all__}
    for name, value in public.items():
        is_listed_above = package is not gpurecon and name in gpurecon.__all__
        if callable(value) and not is_listed_above:
            module = inspect.unwrap(value).__module__.replace("gpurecon.training", "training")
            yield f"::: {module}.{name}\n    options:"
            yield f"      heading: {package.__name__}.{name}\n      toc_label: {name}\n"
    for value in public.values():
        if isinstance(value, ModuleType):
            yield from _reference_lines(value)
