"""For MkDocs: the pages that lie outside ``docs/``, and the reference of all public names."""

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
    paths = {str(p.relative_to(ROOT).as_posix()): p for found in _OUTSIDE for p in ROOT.glob(found)}
    for name, path in {**paths, "index.md": ROOT / "README.md"}.items():
        files.append(File.generated(config, name, abs_src_path=str(path)))
    reference = "\n".join(["# Reference\n", *_entries(gpurecon)])
    files.append(File.generated(config, "reference.md", content=reference))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """In the site, ``docs/`` is the top folder."""
    is_outside = Path(page.file.abs_src_path or "").parent != ROOT / "docs"
    markdown = re.sub(r"\]\((\.\./)?docs/" if is_outside else r"\]\(()\.\./", r"](\1", markdown)
    return markdown.replace("](README.md", "](index.md")


def _entries(package: ModuleType) -> Iterator[str]:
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
            yield from _entries(value)
