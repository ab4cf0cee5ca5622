"""Run the tutorials, and write what they print and draw into them: python docs/tutorials.py

A block of Python may be followed by a block of `text`, which is what it prints, and by a picture,
which is the figure that it leaves open.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import pyplot

FOLDER = Path(__file__).resolve().with_name("tutorials")
STEP = re.compile(
    r"(?P<block>```python\n(?P<code>.*?)```\n)(?:\n```text\n.*?```\n)?"
    r"(?P<picture>\n!\[[^]]*\]\((?P<file>[^)]+)\)\n)?",
    re.DOTALL,
)


def run(page: str, pictures: Path) -> str:
    """The page with today's output. Its pictures are written under `pictures`."""
    matplotlib.use("agg")
    names: dict[str, Any] = {"__name__": "tutorial"}

    def step(match: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(match["code"], names)
        if match["file"]:
            (pictures / match["file"]).parent.mkdir(exist_ok=True)
            (number,) = pyplot.get_fignums()
            pyplot.figure(number).savefig(
                pictures / match["file"], dpi=80, metadata={"Software": None}
            )
        pyplot.close("all")
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return match["block"] + f"\n```text\n{lines}```\n" * bool(lines) + (match["picture"] or "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return STEP.sub(step, page)


if __name__ == "__main__":
    for path in [FOLDER / f"{name}.md" for name in sys.argv[1:]] or sorted(FOLDER.glob("*.md")):
        path.write_text(run(path.read_text(encoding="utf-8"), FOLDER), encoding="utf-8")
