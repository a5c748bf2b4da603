"""Runs the code in the manual. As a script, it rewrites the outputs and pictures that are shown.

Usage: python tests/manual.py [page ...]

A block of text straight after a block of Python is what that code prints. A picture that a page
shows is the file of the same name that its code saves.
"""

import contextlib
import io
import re
import runpy
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
ALL_PAGES = [*sorted(ROOT.glob("*.md")), *sorted(DOCS.glob("*.md"))]
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(\n```text\n(?P<output>.*?)^```\n)?", re.MULTILINE | re.DOTALL
)
NUMBER = re.compile(r"(-?\d+\.\d+)")


def pages_with_code():
    return [page for page in ALL_PAGES if BLOCK.search(page.read_text("utf-8"))]


def run(page):
    """Run a page's blocks in order, and return the shown and the printed output of each."""
    names = {"__name__": "__main__"}
    outputs = []
    for block in BLOCK.finditer(page.read_text("utf-8")):
        printed = io.StringIO()
        wide_terminal = pd.option_context("display.width", 100, "display.max_columns", 20)
        with contextlib.redirect_stdout(printed), wide_terminal, warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)  # a reader should not meet one
            exec(compile(block["code"], page.name, "exec"), names)
        lines = [line.rstrip() + "\n" for line in printed.getvalue().splitlines()]
        outputs.append((block["output"] or "", "".join(lines)))
    return outputs


def agree(shown, printed):
    """Tell whether two outputs are equal, but for how another machine may round a last digit."""
    ours, theirs = NUMBER.split(shown), NUMBER.split(printed)
    if ours[::2] != theirs[::2]:
        return False
    for our_number, their_number in zip(ours[1::2], theirs[1::2], strict=True):
        last_digit = 10.0 ** -len(our_number.partition(".")[2])
        if abs(float(our_number) - float(their_number)) > 1.5 * last_digit:
            return False
    return True


def rewrite(page):
    """Put what each block prints under it, and copy the pictures that the page shows."""
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        outputs = iter(run(page))
        for picture in Path(folder).glob("*.png"):
            if f"]({picture.name})" in text:
                shutil.copy(picture, DOCS)

    def with_output(block):
        _, printed = next(outputs)
        code = f"```python\n{block['code']}```\n"
        return f"{code}\n```text\n{printed}```\n" if printed else code

    page.write_text(BLOCK.sub(with_output, text), "utf-8")


if __name__ == "__main__":
    matplotlib.use("Agg")
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    for page in chosen or pages_with_code():
        rewrite(page)
    if not chosen:
        with contextlib.chdir(DOCS):
            runpy.run_path("concepts.py")
