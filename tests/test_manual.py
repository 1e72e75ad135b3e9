"""The manual's examples: each page's blocks in order, in one process, in an empty folder.

A comment on the line before a block changes what happens to it: `<!-- not run -->` skips it, and
`<!-- file: NAME -->` saves it under that name.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_SHELL = {"tutorial.md"}  # on other pages, shell blocks install or take minutes


def steps(page):
    """A Python statement for each block that is to be run or saved."""
    text = page.read_text("utf-8")
    lines = ["", *text.splitlines()]
    for block in MarkdownIt().parse(text):
        if block.type != "fence":
            continue
        start, language = block.map[0], block.info.strip()
        mark = lines[start].strip()
        if mark == "<!-- not run -->":
            continue
        if mark.startswith("<!-- file:"):
            yield f"pathlib.Path({mark.split()[2]!r}).write_text({block.content!r}, 'utf-8')"
        elif language in ("python", "py"):
            code = "\n" * (start + 1) + block.content  # a traceback then names the page's line
            yield f"exec(compile({code!r}, {str(page)!r}, 'exec'), namespace)"
        elif language in ("sh", "bash") and page.name in WITH_SHELL:
            command = ["bash", "-exo", "pipefail", "-c", block.content]
            yield f"subprocess.run({command!r}, check=True)"


def run_page(page, folder):
    script = ["import pathlib, subprocess", "namespace = {'__name__': '__main__'}", *steps(page)]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "MPLBACKEND": "agg"}
    return subprocess.run(
        [sys.executable, "-c", "\n".join(script)],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, marks=[] if p.name == "README.md" else pytest.mark.slow)
        for p in sorted(PAGES, key=lambda p: p.name not in WITH_SHELL)  # the longest starts first
        if any(steps(p))
    ],
    ids=lambda page: page.name,
)
def test_page(page, tmp_path):
    done = run_page(page, tmp_path)
    assert done.returncode == 0, done.stderr[-6000:]


def test_blocks_run_in_order_and_a_failure_names_its_line(tmp_path):
    page = tmp_path / "tutorial.md"
    page.write_text(
        "```python\nfirst = 1\n```\n"
        "<!-- not run -->\n```python\nraise SystemExit\n```\n"
        "<!-- file: a.toml -->\n```toml\nb = 2\n```\n"
        "```sh\ncp a.toml b.toml\n```\n"
        "```python\nprint(first, open('b.toml').read())\n1 / 0\n```\n"
    )
    done = run_page(page, tmp_path)
    assert (done.returncode, done.stdout.strip()) == (1, "1 b = 2")
    assert 'tutorial.md", line 17' in done.stderr


def test_a_failing_command_fails_its_page(tmp_path):
    page = tmp_path / "tutorial.md"
    page.write_text("```sh\nfalse | cat\ntrue\n```\n")
    assert run_page(page, tmp_path).returncode == 1
