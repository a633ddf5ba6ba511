defaults:
  - common
  - _self_

output_dir: outputs/benchmark
scenarios: [paper, antennas_large]
# iteration is timed against its matrix products. decoding, site and traffic also measure growth with the size.
parts: [iteration, decision, live, latency, training, launches, simulation, directions, stream, scale, workers, drift, traffic, site, decoding]
repeats: 3 # of each timing that is compared with the floor; the median counts
windows: 16 # a batch; 64 frames
stream_frames: 130
scale_tiers: 9 # 217 cells
baseline: null # the Python of another installation, which the part `workers` times in turn with this one
