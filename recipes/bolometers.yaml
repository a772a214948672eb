# undrift run bolometers INPUT... -o out
# `pacs` and `spire` extend this recipe. `undrift steps NAME` lists a step's parameters.
description: Crossed scans of any bolometer array, in a format that `read` knows, to a map
steps:
  - group: reading
    steps:
      - step: read
        band: shortest
      - step: flag                # by hand, such as a bad leg: --set flag.scans=0 --set flag.legs=7
      - step: project             # on the archive's pixels; for others, --set project.pixel_size=6
      - step: flag_dead

  - group: calibrating
    steps:
      - step: remove_offsets
      - step: sls_direct          # the common mode: a drift that the detectors share
      - step: sls_iterative       # a cubic for each timeline
        tolerance: 1e-4           # enough for now; the final fit is exact
      - step: self_calibrate      # pointing and gains, where the sky shows them to be wrong

  - group: cleaning               # twice, because the largest faults hide the smaller ones
    steps:
      - step: sls_iterative
        as: after_calibrating
        sky: smooth               # so that the structure within a bright field's pixels is not taken for drift
        tolerance: 1e-4
        recheck: false            # if the first fit found no weak modes, only the final one looks again
      - step: fix_jumps
      - step: sls_iterative
        as: after_jumps
        sky: smooth
        tolerance: 1e-4
        recheck: false
      - step: deglitch
        interference: null        # not yet: large glitches have bent the drift fit
      - step: mask_sources        # bright sources leave the drift fit, and stay in the map
      - step: sls_iterative
        as: after_masking
        sky: smooth
        tolerance: 1e-4
        recheck: false
      - step: fix_jumps
        as: small_jumps
      - step: deglitch
        as: small_glitches

  - group: fitting
    steps:
      - step: weigh
      - step: sls_iterative
        as: final
        sky: smooth
        weak_modes: destripe      # where each leg is a scan, fit only the drift that the data show

  - group: mapping
    steps:
      - step: estimate_noise
      - step: gls_map             # takes out the 1/f noise that the drifts leave
        noise_maps: 2

  - group: checking
    steps:
      - step: check_map           # the true errors, and the verdict
      - step: write_fits
      - step: report
