scheme: df
bits: 5 # per LLR
capacity: null # bits per AP and frame; wins over bits
message: posterior # posterior (the paper's) or evidence
llr_range: null # null follows the bits
