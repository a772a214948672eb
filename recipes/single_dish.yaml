# undrift run single_dish RA_SCAN_FOLDER DEC_SCAN_FOLDER -o out
# A folder is a scan, and a file is a leg. `undrift steps NAME` lists a step's parameters.
description: Cross-scans of a radio dish, from tables (DISCOS FITS by default)
steps:
  - step: read_table          # finds columns by their usual names; another channel: --set read_table.signal=Ch1

  - step: flag                # by hand, such as a bad leg: --set flag.scans=0 --set flag.legs=7

  - step: project
    pixel_size: 1 arcmin      # about a third of the beam

  - step: remove_offsets
    per: leg

  - step: sls_iterative       # a line for each leg
    order: 1
    per: leg

  # Legs with interference lose their weight in two rounds, so that they cannot outvote the clean ones.
  - step: weigh
    per: leg
  - step: sls_iterative
    as: weighted
    order: 1
    per: leg
  - step: weigh
    as: reweigh
    per: leg
  - step: sls_iterative
    as: cubic
    order: 3
    per: leg

  - step: deglitch
  - step: weigh
    as: final_weights
    per: leg
  - step: sls_iterative
    as: final
    order: 3
    per: leg

  - step: mask_sources        # so that bright emission leaves no crosses in the GLS map
  - step: estimate_noise
  - step: gls_map
    noise_maps: 2
  - step: check_map           # the true errors, and the verdict

  - step: write_fits
  - step: report
