# undrift run demo -o out
# Then open out/report.html. `undrift steps NAME` lists a step's parameters.
description: Simulate a drifting PACS scan of a galaxy, and clean it; needs no input
steps:
  - step: simulate
    instrument: pacs_red
    sky: galaxy
    sky_level: 5
    sources: 12
    glitches: 0.0005
    dead: 0.01

  - step: project

  - step: flag_dead
  - step: remove_offsets
  - step: sls_direct          # the drift that a sub-array shares
    group_by: subarray
  - step: sls_iterative       # a cubic for each timeline

  - step: deglitch
  - step: mask_sources        # bright sources leave the drift fit, and stay in the map
  - step: sls_iterative
    as: final

  - step: naive_map
  - step: check_map           # the true errors, and the verdict
  - step: write_fits
  - step: report
