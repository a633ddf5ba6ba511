"""One iteration of DCS-MMV-GAMP, and its parts: linear steps, channel priors and activity refinement."""
