# The central unit sums the APs' LLRs. covariance and the baselines after it have none, and are refused.
scheme: df
bits: 5 # per LLR, from 1 to 16
capacity: null # bits per AP and frame: bits times the links of the AP that has the most; wins over bits
message: posterior # posterior (the paper's) or evidence
llr_range: null # null follows the bits
