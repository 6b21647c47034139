"""One self-contained ``report.html`` for an output folder, and the ``run.json`` beside it."""

from __future__ import annotations

import base64
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from gpurecon.io.atomic import PathLike, write_json, write_text
from gpurecon.plots.figure import Figure
from gpurecon.plots.units import as_shown

_ROWS_SHOWN = 200  # the CSV files have the rest
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% } .wide { overflow-x: auto } pre { white-space: pre-wrap }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left }
figure { display: inline-block; margin: .3rem; width: 256px; overflow-wrap: anywhere }
"""


@dataclass(frozen=True)
class Gallery:
    """Thumbnails, each as its caption, the file that it links to, and a JPEG file in base 64."""

    pictures: list[tuple[str, str, str]]


def write_report(
    folder: PathLike, title: str, sections: Mapping[str, Any], record: dict[str, Any], **listed: Any
) -> None:
    """Write ``report.html`` and ``run.json`` into ``folder``.

    ``sections`` maps each heading to anything that `to_html` takes. ``record``, the provenance,
    goes into both files, and what is ``listed`` into ``run.json`` alone.
    """
    body = [f"<h2>{escape(name)}</h2>\n{to_html(content)}" for name, content in sections.items()]
    provenance = escape(json.dumps(record, indent=2, ensure_ascii=False))
    page = [
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n<h1>{escape(title)}</h1>",
        *body,
        f"<details><summary>How this was made</summary><pre>{provenance}</pre></details>",
        "</html>\n",
    ]
    write_text(Path(folder, "report.html"), "\n".join(page))
    write_json(Path(folder, "run.json"), record | listed)


def notebook_html(*contents: Any) -> str:
    """Return the HTML by which a result shows these contents in Jupyter."""
    return "\n".join(map(to_html, contents))


def to_html(content: Any) -> str:
    """Return the HTML of a figure, gallery, paragraph, list of lines, mapping or data frame."""
    if isinstance(content, Figure):
        encoded = base64.b64encode(content._repr_png_()).decode()
        return f'<img alt="" src="data:image/png;base64,{encoded}">'
    if isinstance(content, Gallery):
        return "\n".join(
            f'<figure><a href="{quote(file)}">'
            f'<img alt="" src="data:image/jpeg;base64,{escape(jpeg)}">'
            f"</a><figcaption>{escape(caption)}</figcaption></figure>"
            for caption, file, jpeg in content.pictures
        )
    if isinstance(content, str):
        return f"<p>{escape(content)}</p>"
    if isinstance(content, list):
        return "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in content) + "</ul>"
    if isinstance(content, Mapping):
        return "<table>" + "".join(_row("td", pair) for pair in content.items()) + "</table>"
    content = as_shown(content)
    rows = [_row("td", row) for row in content.head(_ROWS_SHOWN).itertuples(index=False)]
    table = f'<div class="wide"><table>{_row("th", content.columns)}{"".join(rows)}</table></div>'
    more = len(content) - len(rows)
    return table + (f"<p>And {more} more rows.</p>" if more else "")


def _row(tag: str, values: Any) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(_cell_text(v))}</{tag}>" for v in values) + "</tr>\n"


def _cell_text(value: Any) -> str:
    """Format a float with four digits, or whole if it is large. Missing values are blank."""
    if not isinstance(value, float):
        return "" if value is pd.NA else str(value)
    if math.isnan(value):
        return ""
    return f"{value:.0f}" if abs(value) >= 1e4 else f"{value:.4g}"
