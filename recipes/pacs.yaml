# undrift run pacs OBSERVATION_FOLDER... -o out
# Give the scan and the cross-scan together. `undrift steps NAME` lists a step's parameters.
description: Herschel PACS Level 1 frames to a map in MJy/sr
steps:
  - step: read
    band: shortest            # 70 or 100 um if the input has it; --set read.band=160 for the red camera
    instrument: PACS          # in parallel mode, a download has SPIRE's timelines too
    # calibration: pcal       # the SubArrayArray and ArrayInstrument files, if the download has none
    # min_speed: 15 arcsec/s  # to drop the turnarounds of a scan at 20 arcsec/s

  - step: flag                # by hand, such as a bad leg: --set flag.scans=0 --set flag.legs=7

  - step: project
    # pixel_size: 3.2 arcsec  # default: 1.6 arcsec, and 3.2 at 160 um and in parallel mode

  - step: flag_dead
  - step: remove_offsets

  - step: sls_direct          # the drift that a sub-array shares
    group_by: subarray
  - step: sls_iterative       # a cubic for each timeline
    tolerance: 1e-4           # enough for cleaning; the final fit is exact

  - step: self_calibrate      # pointing and gains, where the sky shows them to be wrong

  # Cleaning goes twice, because the largest faults hide the smaller ones.
  - step: fix_jumps
  - step: sls_iterative
    as: after_jumps
    tolerance: 1e-4
  - step: deglitch
    interference: null        # not yet: large glitches have bent the drift fit
  - step: mask_sources        # bright sources leave the drift fit, and stay in the map
  - step: sls_iterative
    as: after_masking
    tolerance: 1e-4
  - step: fix_jumps
    as: small_jumps
  - step: deglitch
    as: small_glitches

  - step: weigh
  - step: sls_iterative
    as: final

  - step: estimate_noise
  - step: gls_map
    noise_maps: 2
  - step: check_map           # the true errors, and the verdict

  # - step: set_zero_level    # no drift fit can know it
  #   background: [[83.8, -5.4, 2 arcmin]]
  # - step: convert_map
  #   unit: Jy/pixel

  - step: write_fits
  - step: report
