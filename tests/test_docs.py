import re
import shlex
from pathlib import Path

import pytest

import gpasv_torch as gpasv
from gpasv_torch.cli.main import main
from tests.llm.fake_server import FakeServer

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: page.read_text("utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if "```python" in text])
def test_the_code_on_a_page_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "__main__"}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", PAGES[name], re.DOTALL):
        if language == "python":
            with FakeServer() as server:
                exec(re.sub(r"http://localhost:\d+/v1", server.url, code), scope)
        for command in re.findall(r"^gpasv (.*)", code, re.MULTILINE) if language == "sh" else []:
            assert main(shlex.split(command, comments=True)) == 0


def test_the_reference_names_everything_public():
    utilities = gpasv.utilities
    for module in (gpasv, utilities, utilities.games, utilities.llm, gpasv.samplers, gpasv.plots):
        assert not [
            name for name in module.__all__ if not re.search(rf"[`.]{name}\b", PAGES["api.md"])
        ]


def test_links_between_pages_lead_somewhere():
    for text in PAGES.values():
        assert set(re.findall(r"\]\((?:docs/)?(\w+\.md)", text)) <= PAGES.keys()
