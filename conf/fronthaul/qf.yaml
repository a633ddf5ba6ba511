scheme: qf
bits: 7 # per real sample
capacity: null # bits per AP and frame; wins over bits
quantiser: uniform # uniform (the paper's) or transform
range_rms: 3.0
