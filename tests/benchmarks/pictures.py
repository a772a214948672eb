"""The README's picture: UNDRIFT_TEST_DATA=FOLDER python tests/benchmarks/picture.py docs/before-after.png"""

import os
import sys
from pathlib import Path

import numpy as np
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure

import undrift
from undrift_steps import naive_map, remove_offsets

folders = sorted(path for path in Path(os.environ["UNDRIFT_TEST_DATA"], "srt_3c157").iterdir() if path.is_dir())
run, figure = undrift.run("single_dish", folders), Figure((10, 4.2), layout="constrained")
maps = {"Before: offsets removed": naive_map(remove_offsets(run["project"])), "After undrift": run["gls_map"]}
for position, (title, sky) in enumerate(maps.items(), 121):
    sky = sky.replace(image=sky.image - np.nanmedian(sky.image))
    axes = sky.plot(figure=figure, position=position, norm=AsinhNorm(4, -4, 25))
    axes.set_title(title)
    axes.images[0].colorbar.set_ticks([-2, 0, 2, 5, 10, 20], labels=["-2", "0", "2", "5", "10", "20"])
    axes.images[0].colorbar.minorticks_off()
figure.savefig(sys.argv[1], dpi=90, bbox_inches="tight", metadata={"Software": None})
