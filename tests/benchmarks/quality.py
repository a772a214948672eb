"""Map quality beside other methods: python tests/benchmarks/quality.py [--no-peers]

With UNDRIFT_TEST_DATA set, the galaxy and the diffuse emission are real maps.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
from judging import NOISE, Judge
from rivals import run_peer
from scipy import ndimage
from timing import print_table

import undrift
from undrift import Flag, Scan, Timelines
from undrift_steps import naive_map, remove_offsets, sls_direct, sls_iterative, subtract_baseline

SEEDS = range(3)
HIGH_PASS = 101  # samples: 200 arcsec
RATE = 10.0  # Hz


def skies():
    folder = Path(os.environ.get("UNDRIFT_TEST_DATA", ""), "sky")

    def real_or(name, synthetic):
        return {"sky_level": 20} | ({"sky_file": folder / name} if (folder / name).exists() else {"sky": synthetic})

    return {
        "faint field": {"sky": "faint", "sky_level": 1},
        "galaxy": real_or("NGC0628_SPIRE_250.fits.gz", "galaxy"),
        "diffuse emission": real_or("HIGAL_L_Fil10_N.fits", "diffuse"),
    }


def with_flags_of(data, cleaned):
    """So that the methods which do no cleaning of their own are judged on drifts and noise, not on glitches."""
    unmasked = np.uint16(~Flag.MASKED)
    return data.rewrite(lambda block: {"flags": cleaned.scans[block.index].flags[block.rows] & unmasked})


def high_pass(block):
    lines = [np.interp(np.arange(len(line)), np.flatnonzero(good), line[good]) if good.any() else line
             for line, good in zip(block.signal, block.good, strict=True)]  # fmt: skip
    return {"signal": np.array([line - ndimage.median_filter(line, HIGH_PASS) for line in lines])}


def on_a_regular_clock(data):
    """With flagged samples in the turnarounds, as pysanepic needs."""
    scans = []
    for scan in data.scans:
        tick = np.round((scan.time - scan.time[0]) * RATE).astype(int)
        signal, pixel = np.zeros((scan.shape[0], tick[-1] + 1), np.float32), np.full((scan.shape[0], tick[-1] + 1), -1)
        signal[:, tick], pixel[:, tick] = scan.signal, np.where(scan.flags & ~Flag.MASKED, -1, scan.pixel)
        scans.append(Scan(signal, pixel=pixel))
    return Timelines(scans, grid=data.grid)


def maps_of(data, peers):
    run = undrift.run("pacs", data)
    cleaned = run["final"]
    flagged = remove_offsets(with_flags_of(data, cleaned))
    maps = {
        "median offsets": naive_map(flagged).image,
        "cubic baseline": naive_map(subtract_baseline(flagged)).image,
        "running-median high-pass": naive_map(flagged.rewrite(high_pass)).image,
        "SLS, naive map": naive_map(sls_iterative(sls_direct(flagged, group_by="subarray"))).image,
        "the `pacs` recipe": run["gls_map"].image,
    }
    if peers:
        noise = {"rate": RATE, "knee": NOISE["knee"], "slope": NOISE["slope"]}
        maps["pysanepic's GLS, on our cleaned timelines"] = run_peer(
            "pysanepic", on_a_regular_clock(cleaned), 1e-5, "gls", **noise
        )[0]
    return maps


def main(peers):
    warnings.simplefilter("ignore")
    for name, sky in skies().items():
        figures = {}
        for seed in SEEDS:
            judge = Judge(**sky, seed=seed)
            for method, image in maps_of(judge.data, peers).items():
                row = [judge.error(image), judge.fluxes(image).mean(), *judge.power(image)[:6:2]]
                figures.setdefault(method, []).append(row)
        rows = []
        for method, values in figures.items():
            error, *others = np.transpose(values)
            cells = [f"{np.mean(x):.3f}".replace("nan", "-") for x in others]
            rows.append([method, f"{error.mean():.2f} ({error.min():.2f} to {error.max():.2f})", *cells])
        print_table([name, "error", "flux", 'power, 300-600"', '75-150"', '19-38"'], rows)


if __name__ == "__main__":
    main(peers="--no-peers" not in sys.argv)
