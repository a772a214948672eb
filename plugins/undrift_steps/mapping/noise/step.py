"""The step `estimate_noise`."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from undrift import OneOrMore, Scan, Timelines, UndriftError, note, step, warn
from undrift.sdk import counted, step_name, suggest, unit_text
from undrift_steps.mapping.gls.own_noise import COLUMNS, FINDINGS, measured_white
from undrift_steps.mapping.gls.shared_noise import groups_of
from undrift_steps.mapping.gls.working_map import MAPS, ROUGHLY, STEEP_STRIPES, WorkingMap
from undrift_steps.mapping.noise.fit import with_fitted_noise
from undrift_steps.mapping.noise.residual_spectra import SharedModel, measure_spectra
from undrift_steps.mapping.noise.secant import Secant
from undrift_steps.model.noise import one_signed_patterns

# A round that changes the map by less than this, in its white noise, is the last. It leaves a few per cent of that
# change, but up to a third where the map's error may pass for noise of groups. It leaves more while couplings are being
# found, or once the rounds have proved slow.
_SETTLED, _SETTLED_WITH_GROUPS, _SETTLED_WITH_PATTERNS = 25.0, 5.0, 0.5
_USUAL_ROUNDS = 4  # a fit that needs over twice as many is warned of
_UNSETTLED = 3.0  # a last round that changes the map by more is warned of
_MOST_SERIES_VALUES = 2e7  # in all scans together, for one grouping; each takes some 100 bytes in the solver
_FEWEST_IN_GROUP = 2


@step(memory=MAPS)
def estimate_noise(
    data: Timelines,
    *,
    group_by: Annotated[
        Annotated[list[str], OneOrMore()] | None,
        Field(description="Who may share noise: 'array', and detector columns. Default: every column of labels."),
    ] = None,
    patterns: Annotated[bool, Field(description="Whether to look for other patterns of shared noise.")] = True,
    rounds: Annotated[int, Field(ge=0, description="The most GLS maps to make on the way.")] = 16,
) -> Timelines:
    """Measure the noise on data minus sky: each detector's own, and the slow noise that detectors share.

    A detector's own spectrum is white^2 (1 + (knee / f)^slope), in the detector columns noise_white (the rms of a
    sample), noise_knee (Hz; 0 if the noise is white) and noise_slope. Narrow lines, offsets from leg to leg and a decay
    after a calibration block are measured too. Noise may be shared by groups of detectors, such as sub-arrays, and in
    patterns that each detector feels with a coupling of its own, as with a cooler burp. Only what the data show is
    kept, in each scan's metadata.

    Shared noise hides in the map that is subtracted. So if there is any, the step makes a GLS map, measures again, and
    repeats that until the map settles.
    """
    groups = [_groupings(data, scan, group_by) for scan in data.scans]
    working = WorkingMap(data)

    def measured(shared: SharedModel | None, earlier: Sequence[Scan]) -> list[Scan]:
        spectra = measure_spectra(working.samples, working.change, shared, earlier)
        return with_fitted_noise(data, working.samples, spectra, groups, earlier, patterns)

    nothing_known = [scan.replace(meta=dict.fromkeys(FINDINGS)) for scan in data.scans]
    scans = measured(None, nothing_known)
    if any(scan.meta["noise_lines"] for scan in scans):
        scans = measured(None, scans)  # without the lines, which gaps spread over what passes for shared noise
    # A wide error of the map biases the couplings, which then keep most of it: plain rounds would creep.
    secant, made, late = Secant(working.samples.sky.weight), 0, np.zeros(working.change.size)
    are_steep = not rounds
    while made < rounds and working.is_striped(scans):
        step, size, shared = _solve_roughly(working, scans, secant)
        made += 1
        if working.is_beyond_the_data(step):
            warn(
                "The noise that the detectors share cannot be told from the sky, since no place is seen at two times. "
                "It is left in the map. Add a scan at another angle."
            )
            groups, patterns, made = [{} for _ in groups], False, 0
            working = WorkingMap(data)
            scans = measured(None, nothing_known)
            break
        late = late + step * (made > _USUAL_ROUNDS)
        are_steep |= working.move(step, measured_white(scans) or 0.0) or made > 1
        scans = measured(shared, scans)
        if _is_settled(size, made, scans):
            break
        if made == rounds > 1 and size > _UNSETTLED:
            warn(
                f"The shared noise has not settled: the last of {rounds} rounds moved the map by "
                f"{_amount(step, working)}. Doubt structure on wide scales that is as faint, or try "
                f"--set {step_name()}.rounds={2 * rounds}."
            )
    if made > 2 * _USUAL_ROUNDS:
        warn(
            f"The shared noise is hard to tell from the sky: it took {made} rounds, and the late ones moved the map by "
            f"{_amount(late, working)}. The errors lack that doubt, so distrust wide structure that is as faint. "
            "Measure fluxes with a close background ring, or add a scan at another angle."
        )
    _tell(scans, made)
    described = data.replace(scans=[scan.replace(meta=scan.meta | {STEEP_STRIPES: are_steep}) for scan in scans])
    return working.handed_on(described)


def _is_settled(change: float, rounds: int, scans: Sequence[Scan]) -> bool:
    sharers = {component["group_by"] for scan in scans for component in scan.meta["shared_noise"] or ()}
    if rounds > _USUAL_ROUNDS or any(one_signed_patterns(scan).size for scan in scans):
        return change < _SETTLED_WITH_PATTERNS
    return change < (_SETTLED if sharers <= {"array"} else _SETTLED_WITH_GROUPS)


def _amount(change: np.ndarray, working: WorkingMap) -> str:
    return f"{np.std(change[working.samples.sky.weight > 0]):.2g} {unit_text(working.data.unit) or 'units'} rms"


def _solve_roughly(working: WorkingMap, scans: Sequence[Scan], secant: Secant) -> tuple[np.ndarray, float, SharedModel]:
    """What GLS adds to the map, that step's rms in the pixels' white noise, and the shared noise that it found."""
    solver = working.solver(scans)
    system, problem = solver.system, working.problem(solver.system.size)
    solver.solve(problem, ROUGHLY)
    shared = [(own.couplings, system.series(problem.x, scan).copy()) for scan, own in enumerate(system.shared)]
    step = secant.step(system.map.crop(problem.x).ravel() - working.change)
    return step, solver.rms(system.map.pad(step)), shared


def _groupings(data: Timelines, scan: Scan, names: list[str] | None) -> dict[str, np.ndarray]:
    """Each detector's group, for each way in which the scan's detectors may share noise."""
    if names is not None:
        if unknown := [name for name in names if name not in ("array", *scan.detectors)]:
            known = suggest(unknown[0], ["array", *scan.detectors])
            raise UndriftError(f"group_by: these timelines have no detector column '{unknown[0]}'. {known}")
        return {name: groups_of(scan, name) for name in names}
    labels = [name for name, column in scan.detectors.items() if column.ndim == 1 and column.dtype.kind in "biuUS"]
    most = min(scan.shape[0] / _FEWEST_IN_GROUP, _MOST_SERIES_VALUES / sum(other.shape[1] for other in data.scans))
    found = {name: groups_of(scan, name) for name in ("array", *labels)}
    return {name: groups for name, groups in found.items() if name == "array" or groups.max() < most}


def _tell(scans: list[Scan], rounds: int) -> None:
    white, knee, slope = (np.median(np.concatenate([scan.detectors[name] for scan in scans])) for name in COLUMNS)
    note(white=float(white), knee=float(knee), slope=float(slope))
    shared = [[component["group_by"] for component in scan.meta["shared_noise"] or ()] for scan in scans]
    sharers = [f"each {name}".replace("each array", "the array") for name in dict.fromkeys(sum(shared, []))]  # noqa: RUF017
    if "each pattern" in sharers:
        sharers.remove("each pattern")
        sharers.append(counted(max(names.count("pattern") for names in shared), "pattern") + " of detectors")
    if sharers:
        note(f"Slow noise is shared by {', '.join(sharers)}.")
    if lines := next((scan.meta["noise_lines"] for scan in scans if scan.meta["noise_lines"]), None):
        found = ", ".join(f"{line['frequency']:.3g} Hz ({line['rms']:.2g} sigma rms)" for line in lines)
        note(f"The noise has {counted(len(lines), 'narrow line')}: {found}.")
    if offsets := max(scan.meta["leg_offsets"] or 0 for scan in scans):
        note(f"The level changes from leg to leg, by {offsets:.2g} sigma rms.")
    if decays := [scan.meta["decay_time"] for scan in scans if scan.meta["decay_time"]]:
        note(f"A decay of {np.median(decays):.3g} s is fitted at the start of {counted(len(decays), 'scan')}.")
    if rounds:
        note(rounds=rounds)
