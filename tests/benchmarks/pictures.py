"""Redraws the manual's pictures: UNDRIFT_TEST_DATA=FOLDER python tests/benchmarks/pictures.py

It follows the tutorial, whose examples draw all of them but the README's, and prints what its reader sees.
"""

import base64
import contextlib
import io
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from PIL import Image

import undrift
from undrift_steps.reporting.maps import map_pictures

ROOT = Path(__file__).resolve().parents[2]
sys.path[:0] = [str(ROOT / "tests"), str(ROOT / "plugins" / "example")]

from support.examples import run_examples  # noqa: E402 - found through that path

WIDTH = 900  # pixels at most
COLOURS = 256  # a palette keeps the files small


def product(folder, name):
    (path,) = Path(folder, "steps").glob(f"*-{name}-*.h5")
    return undrift.load(path)


def before_and_after(sky, data):
    """The report's own two pictures, side by side over their colour bar."""
    pictures = {picture.title: picture for picture in map_pictures(sky, data)}
    figure = Figure((7.6, 4.5), layout="constrained")
    panels = figure.subplot_mosaic([["Before", "After"], ["bar", "bar"]], height_ratios=[25, 1])
    for title in ("Before", "After"):
        png = base64.b64decode(pictures[title].address.partition(",")[2])
        panels[title].imshow(Image.open(io.BytesIO(png)), interpolation="nearest")
        panels[title].set(title=title, xticks=[], yticks=[])
    bar = pictures["After"].bar
    palette = LinearSegmentedColormap.from_list("bar", bar.colours)
    panels["bar"].imshow([np.arange(256)], cmap=palette, aspect="auto", extent=(0, 100, 0, 1))
    panels["bar"].set(xlabel=bar.unit or "counts", yticks=[])
    panels["bar"].set_xticks(*zip(*bar.ticks, strict=True))
    return figure


def main():
    data = Path(os.environ["UNDRIFT_TEST_DATA"]).resolve()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("data").symlink_to(data)
        run_examples(ROOT / "docs" / "tutorial.md")
        before_and_after(undrift.load("srt/map.fits"), product("srt", "mask_sources")).savefig("before-after.png")
        for path in Path().glob("*.png"):
            picture = Image.open(path).convert("RGB")
            picture.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
            picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(ROOT / "docs" / path.name, optimize=True)


if __name__ == "__main__":
    main()
