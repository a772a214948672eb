# undrift run spire OBSERVATION_FOLDER... -o out
# `undrift steps NAME` lists a step's parameters.
description: Herschel SPIRE Level 1 timelines to a map in Jy/beam
steps:
  - step: read
    band: shortest            # PSW if the input has it; --set read.band=PMW, or PLW, for the others
    instrument: SPIRE         # in parallel mode, a download has PACS's frames too
    # relative_gains: true    # for extended emission

  - step: flag                # by hand, such as a bad leg: --set flag.scans=0 --set flag.legs=7

  - step: project
    # pixel_size: 6 arcsec    # default: 6, 10 and 14 arcsec for PSW, PMW and PLW

  - step: flag_dead
  - step: remove_offsets

  - step: sls_direct          # the drift of the whole array, which follows the cooler
    # waveforms: [PSWT1]      # add a thermistor to the polynomials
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
    # order: auto             # where each leg is a scan, or there is little drift: fit only what the data show
    # max_order: 3

  - step: estimate_noise
  - step: gls_map
    noise_maps: 2
  - step: check_map           # the true errors, and the verdict

  # - step: set_zero_level    # no drift fit can know it
  #   reference: planck_857.fits
  # - step: convert_map
  #   unit: MJy/sr

  - step: write_fits
  - step: report
