# undrift run sls INPUT... -o out
# For any input that `read` knows. `undrift steps NAME` lists a step's parameters.
description: Offsets, common drifts, a drift per timeline, and a naive map
steps:
  - step: read

  - step: flag                # by hand, such as a bad leg: --set flag.scans=0 --set flag.legs=7

  - step: project
    # pixel_size: 6 arcsec    # needed unless the band has an archive pixel size, or the input has its pixels

  - step: remove_offsets

  - step: sls_direct          # a cubic common to the array
    order: 3
    group_by: array           # or a detector column, such as subarray

  - step: sls_iterative       # a cubic for each timeline
    order: 3

  - step: naive_map

  - step: write_fits
