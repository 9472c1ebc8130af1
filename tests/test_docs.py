"""The Python in the manual runs, and its links lead somewhere."""

import re
import shutil
from pathlib import Path

import pytest
from PIL import Image
from skimage import data

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, ray_cluster):
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    Image.fromarray(data.astronaut()[:224, 96:352]).save("photo.png")
    Image.fromarray(data.chelsea()[60:188, 120:312]).save("photos/cat.png")
    shutil.copy("photo.png", "photos")
    names = {"__name__": "__main__"}
    for number, example in enumerate(examples(page), 1):
        exec(compile(example, f"{page.name}, example {number}", "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_to_files_and_no_figure_is_missing(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    assert [
        link for link in re.findall(r"\]\((?!http)([^)#]+)", prose) if not (page.parent / link).exists()
    ] == []
    assert "TBD" not in page.read_text()
