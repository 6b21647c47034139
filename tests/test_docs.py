import re
import shlex
from pathlib import Path

import pytest

import gpurecon
from benchmarks.headlines import with_headlines

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("checkpoints/*.md")]


def blocks(page):
    return re.findall(
        r"^```(sh|python|toml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_snippets_run(page, block, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    gpurecon.write_volume("demo/block.tif", block[0])
    for name in ("block", "traced"):
        block[1].write_swc(f"demo/{name}.swc")
    names = {}
    for language, text in blocks(page):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            Path("a.toml").write_text(text)
            kind = gpurecon.TrainSettings if "[train]" in text else gpurecon.TraceSettings
            assert gpurecon.load_settings(kind, "a.toml") != kind()
        else:
            for line in text.splitlines():
                status, _, err = command(*shlex.split(line, comments=True)[1:])
                assert status == 0, err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_has_every_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text(encoding="utf-8")))
    assert set(gpurecon.__all__) - listed == {"__version__"}


def test_the_readme_repeats_the_figures_of_the_benchmarks():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    page = (ROOT / "docs/benchmarks.md").read_text(encoding="utf-8")
    assert with_headlines(readme, page) == readme
    measured_anew = re.sub(
        r"^\| overlays \| .*", "| overlays | neuron F1 0.123 |", page, flags=re.M
    )
    assert "over one another | neuron F1 0.123 |" in with_headlines(readme, measured_anew)
