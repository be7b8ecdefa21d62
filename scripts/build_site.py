"""Build the manual as a site, with the tutorials run and rendered. A warning is an error.

The pages are copied with their folders, so that their links work both here and in the repository.
"""

import os
import re
import shutil
import sys
from pathlib import Path

import jupytext
from sphinx.cmd.build import build_main

ROOT = Path(__file__).resolve().parent.parent
SOURCE, SITE = ROOT / "build" / "site-source", ROOT / "build" / "site"


def contents(caption: str, pages: list[str]) -> str:
    return "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```\n"])


def gather() -> None:
    for folder in (SOURCE, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    for name in ("docs", "forms"):
        shutil.copytree(ROOT / name, SOURCE / name)
    for name in ("CHANGELOG.md", "CONTRIBUTING.md", "CITATION.cff"):
        shutil.copy(ROOT / name, SOURCE)
    for name in ("gallery", "paper"):
        shutil.copytree(ROOT / "demos" / name, SOURCE / "demos" / name)
    (SOURCE / "demos" / "tutorials").mkdir()
    tutorials = []
    for script in sorted(ROOT.glob("demos/tutorials/*.py")):
        tutorials.append(str(script.relative_to(ROOT).with_suffix(".ipynb")))
        jupytext.write(jupytext.read(script), SOURCE / tutorials[-1])
    for page in SOURCE.glob("docs/*.md"):
        text = re.sub(r"(tutorials/\w+)\.py\)", r"\1.ipynb)", page.read_text("utf-8"))
        page.write_text(text, "utf-8")
    readme = (ROOT / "README.md").read_text("utf-8")
    pages = re.findall(r"^\| \[.*?\]\((\S+\.md)\) \|", readme, re.MULTILINE)
    index = readme + contents("Manual", pages) + contents("Tutorials", tutorials)
    (SOURCE / "index.md").write_text(index, "utf-8")


if __name__ == "__main__":
    os.environ["CDMSGFEM_PROGRESS"] = "0"
    gather()
    status = build_main(["-W", "--keep-going", "-c", str(SOURCE / "docs"), str(SOURCE), str(SITE)])
    print(f"Open {SITE / 'index.html'}")
    sys.exit(status)
