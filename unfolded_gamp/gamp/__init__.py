"""One iteration of DCS-MMV-GAMP and its parts."""
