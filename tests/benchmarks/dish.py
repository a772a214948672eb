"""single_dish on the Green Bank rasters, over a careful baseline: python tests/benchmarks/dish.py DATA"""

import sys
import tempfile
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import undrift
from support import baseline, gbt
from undrift_steps import read_table


def main(folder):
    print("| ports | rasters | flux | background | width | kept |\n|---|---|---|---|---|---|")
    for ports in ((0,), (1,), (2,), (3,), (0, 1, 2, 3)):
        with tempfile.TemporaryDirectory() as target:
            tables = gbt.export(folder / "gbt_3c454", Path(target), ports)
            for rasters in (*([number] for number in range(5)), list(range(5))):
                raw = read_table(paths=[tables[number] for number in rasters], **gbt.columns(ports))
                with warnings.catch_warnings(action="ignore", category=undrift.UndriftWarning):
                    run = undrift.run("single_dish", raw, overrides={"project.pixel_size": 6})
                ratios = " | ".join(f"{ratio:.3f}" for ratio in baseline.compare(run, gbt.CENTRE))
                print(f"| {list(ports)} | {rasters} | {ratios} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
