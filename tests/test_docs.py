import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_api_page_runs(tmp_path):
    for code in re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs" / "api.md").read_text()):
        run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    soc, limit_w = map(float, run.stdout.splitlines()[-1].split())
    assert 0.4 < soc < 0.8
    assert limit_w > 10


def test_every_link_between_pages_leads_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
