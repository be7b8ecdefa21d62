"""The manual's examples run, its links lead somewhere, and it covers the public names."""

import re
import shlex
from urllib.parse import unquote, urlsplit

import pytest
from launch import ROOT, run_python

import cdmsgfem

PAGES = {
    str(path.relative_to(ROOT)): path.read_text("utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
FENCED = re.compile(r"^```.*?^```", re.DOTALL | re.MULTILINE)
LINK = re.compile(r"(?:\]\(|\b(?:src|href)=\"|^\[[^\]^]+\]: +)([^\s)\"]+)", re.MULTILINE)


def script(text):
    """A page's examples, each on its own lines so that a traceback points into the page."""
    code = ""
    for block in EXAMPLE.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n")) + block[1]
    return code


def anchors(text):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", text), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if EXAMPLE.search(text)])
def test_examples_run(page, tmp_path):
    # A process of its own keeps a page's PETSc options from reaching other tests.
    path = tmp_path / "examples.py"
    path.write_text(script(PAGES[page]), "utf-8")
    done = run_python(path, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES)
def test_links_resolve(page):
    prose = re.sub(r"`[^`]*`", "", FENCED.sub("", PAGES[page]))
    for link in map(urlsplit, LINK.findall(prose)):
        if link.scheme:
            continue
        target = (ROOT / page).parent / unquote(link.path) if link.path else ROOT / page
        assert target.exists(), link.geturl()
        if link.fragment and target.suffix == ".md":
            assert unquote(link.fragment) in anchors(target.read_text("utf-8")), link.geturl()


def test_every_public_name_is_documented():
    # Only code counts, since "plot" and "save" are ordinary words too.
    blocks = [block for text in PAGES.values() for block in FENCED.findall(text)]
    spans = [s for text in PAGES.values() for s in re.findall(r"`[^`]+`", FENCED.sub("", text))]
    missing = set(cdmsgfem.__all__) - set(re.findall(r"\w+", " ".join(blocks + spans)))
    assert not missing


def test_the_command_line_s_examples_run(tmp_path):
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    blocks = re.findall(
        r"^```sh\n(.*?)^```", PAGES["docs/command-line.md"], re.DOTALL | re.MULTILINE
    )
    for line in "".join(blocks).replace("\\\n", "").splitlines():
        launcher, arguments = line.split("cdmsgfem ", 1)
        ranks = int(launcher.split()[-1]) if launcher else 1
        done = run_python("-m", "cdmsgfem", *shlex.split(arguments), ranks=ranks, cwd=tmp_path)
        assert done.returncode == 0, f"{line}\n{done.stderr}"
    assert {"u.pvd", "u.png", "wells.csv", "wells.png"} <= {p.name for p in tmp_path.iterdir()}
