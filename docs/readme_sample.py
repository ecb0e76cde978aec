"""Runs the README's example, and rewrites its output there and its picture in ``docs/_static``.

    python docs/readme_sample.py

Hetionet is read from ``$TORCH_POLO_DATA``, or else downloaded into the checkout's ``data/``.
"""

import io
import os
import re
import shutil
import tempfile
import textwrap
from contextlib import redirect_stdout
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
README, PICTURE = CHECKOUT / "README.md", CHECKOUT / "docs/_static/explanation.svg"
SAMPLE = re.compile(r"```python\n(?P<code>.*?)```\n\n```text\n(?P<output>.*?)```", re.DOTALL)
WIDTH = 100  # longer lines are wrapped, since a page would scroll them out of sight


def run(code: str) -> str:
    """Return what the example prints, and keep the picture that it draws."""
    data = Path(os.environ.get("TORCH_POLO_DATA", CHECKOUT / "data")).resolve()
    code = code.replace('"data/hetionet"', repr(str(data / "hetionet")))
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()) as printed:
        drawn = Path(folder, PICTURE.name)
        exec(code.replace(f'"{PICTURE.name}"', repr(str(drawn))), {})
        shutil.copyfile(drawn, PICTURE)
    return "".join(textwrap.fill(line, WIDTH) + "\n" for line in printed.getvalue().splitlines())


def main() -> None:
    text = README.read_text(encoding="utf-8")
    if not (sample := SAMPLE.search(text)):
        raise SystemExit(f"{README} has no python block with a text block after it")
    output, (start, end) = run(sample["code"]), sample.span("output")
    README.write_text(text[:start] + output + text[end:], encoding="utf-8")
    print(output, end="")


if __name__ == "__main__":
    main()
