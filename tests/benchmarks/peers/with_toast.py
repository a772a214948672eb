"""TOAST's MapMaker with a SubHarmonic template, under mpiexec. Filling its containers is not timed."""

import tempfile
import time

import exchange
import numpy as np
import toast
from astropy import units
from astropy.table import QTable
from astropy.utils import iers
from toast import ops, templates
from toast.noise import Noise
from toast.traits import trait_docs

GROUP = 32  # timelines in an Observation, whose overhead grows as their square
iers.conf.auto_download = False


@trait_docs
class GivenPixels(ops.PointingDetectorSimple):
    """Computes no quaternions."""

    def _exec(self, data, detectors=None, **options):
        pass


def observation(communicator, number, signal, pixel):
    names, samples = [f"d{row:06d}" for row in range(len(signal))], signal.shape[1]
    table = QTable({"name": names, "quat": [[0.0, 0, 0, 1]] * len(names), "gamma": np.zeros(len(names)) * units.rad})
    plane = toast.Focalplane(table, sample_rate=1 * units.Hz, field_of_view=1 * units.deg)
    telescope = toast.Telescope("telescope", focalplane=plane, site=toast.SpaceSite("space"))
    made = toast.Observation(communicator, telescope, n_samples=samples, name=f"group{number}")
    for name, values in (("times", np.arange(samples) * 1.0), ("flags", np.zeros(samples, np.uint8))):
        made.shared.create_column(name, (samples,), dtype=values.dtype)
        made.shared[name].set(values, offset=(0,), fromrank=0)
    made.detdata.create("signal", dtype=np.float64, units=units.K)
    made.detdata.create("pixels", dtype=np.int64)
    made.detdata.create("flags", dtype=np.uint8)
    for name, line, pixels in zip(names, signal, pixel, strict=True):
        made.detdata["signal"][name], made.detdata["pixels"][name] = line, pixels
    white = ([0, 0.5] * units.Hz, np.ones(2) * units.K**2 * units.s, 1 / units.K**2)
    frequencies, spectra, weights = (dict.fromkeys(names, value) for value in white)
    made["noise_model"] = Noise(names, frequencies, spectra, detweights=weights)
    return made


given = exchange.problem()
# SubHarmonic ignores sample flags. A pixel of its own takes a flagged sample out of the fit exactly.
bad = given.pixel < 0
labels = given.pixels + int(bad.sum())
given.signal[bad], given.pixel[bad] = 0, np.arange(given.pixels, labels)
world = toast.get_world()[0]


def solve():
    communicator = toast.Comm(world=world, groupsize=1)
    data = toast.Data(communicator)
    for first in range(communicator.group * GROUP, len(bad), communicator.ngroups * GROUP):
        rows = slice(first, first + GROUP)
        data.obs.append(observation(communicator, first, given.signal[rows], given.pixel[rows]))
    pointing, nside = GivenPixels(quats="pixels"), 2 ** max(4, int(np.ceil(np.log2(labels / 12) / 2)))
    binning = ops.BinMap(
        pixel_pointing=ops.PixelsHealpix(detector_pointing=pointing, nside=nside),
        stokes_weights=ops.StokesWeights(detector_pointing=pointing, mode="I"),
        full_pointing=True,
        sync_type="allreduce",
    )
    drift = templates.SubHarmonic(name="drift", noise_model="noise_model", order=given.order)
    with tempfile.TemporaryDirectory() as folder:
        maker = ops.MapMaker(
            name="maker",
            binning=binning,
            output_dir=folder,
            template_matrix=ops.TemplateMatrix(templates=[drift]),
            convergence=given.tolerance**2,  # on squared norms
            iter_min=1000,  # so that it does not give up on a stall
            iter_max=1000,
            **dict.fromkeys(("keep_final_products", "save_cleaned", "overwrite_cleaned"), True),
            **{f"write_{name}": False for name in ("binmap", "map", "hits", "cov", "rcond")},
        )
        world.barrier()
        start = time.perf_counter()
        maker.apply(data)
        seconds = time.perf_counter() - start
    spread = data["pixel_dist"]
    image = np.full((spread.n_submap, spread.n_pix_submap), np.nan)
    image[spread.local_submaps] = np.where(data["maker_hits"].data[..., 0] > 0, data["maker_map"].data[..., 0], np.nan)
    image = np.fmax.reduce(world.allgather(image))
    data.clear()
    return image, seconds


solve()  # to warm up
image, seconds = solve()
if world.rank == 0:
    exchange.answer(image.ravel()[: given.pixels], seconds)
