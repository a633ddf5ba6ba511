# Data pass the uniform quantiser with as many bits a sample as the pilot.
scheme: qf
bits: 7 # per real sample, from 1 to 16
capacity: null # bits per AP and frame, 2·L·M·bits; wins over bits
quantiser: uniform # uniform (the paper's) or transform
range_rms: 3.0
