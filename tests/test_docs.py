"""Every Python example of the manual runs, and every link in it leads somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from support.files import save

TOP = Path(__file__).parents[1]
PAGES = {page: page.read_text("utf-8") for page in (TOP / "README.md", *sorted(TOP.glob("docs/*.md")))}
EXAMPLES = {
    f"{page.name} {number}": code
    for page, text in PAGES.items()
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", text, re.DOTALL), 1)
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs_and_prints_what_it_says(tmp_path, name):
    save(tmp_path / "scan.h5")
    done = subprocess.run([sys.executable, "-c", EXAMPLES[name]], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert all(said in done.stdout for said in re.findall(r"^print\(.*\)  # (.*)", EXAMPLES[name], re.MULTILINE))


def test_links_lead_to_files_and_headings():
    for page, text in PAGES.items():
        for file, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / file).resolve() if file else page
            assert target.exists(), (page.name, file)
            titles = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.MULTILINE)
            assert heading in ["", *(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)]
