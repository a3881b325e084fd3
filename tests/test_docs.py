import re
import shlex
from pathlib import Path

import pytest

from tests.cli.inputs import moepcli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
README = PAGES[0].read_text(encoding="utf-8")
TUTORIAL = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
# Without those that test_tutorial.py runs, into another folder.
COMMANDS = [
    command
    for command in re.findall(r"^moepcli (.* sample_data/.*|synth .*)$", README, re.M)
    if not re.search(re.sub(r"out/\w+", r"out/\\w+", re.escape(command)) + "$", TUTORIAL, re.M)
]


@pytest.mark.parametrize("command", COMMANDS)
def test_the_readmes_commands_run(command, tmp_path, monkeypatch):
    (tmp_path / "sample_data").symlink_to(ROOT / "sample_data")
    monkeypatch.chdir(tmp_path)
    words = shlex.split(command)
    result = moepcli(*words)
    assert result.exit_code == 0, result.stderr
    if "-o" in words:
        written = {path.name for path in Path(words[words.index("-o") + 1]).iterdir()}
        assert {"report.html", "summary.json"} <= written


def test_the_python_pages_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (ROOT / "docs/python.md").read_text(encoding="utf-8"), {}
    for example in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(example, names)
    assert names["restored"].shape == names["matrix"].shape


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in README for page in PAGES[1:])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
