"""From a detection and the samples after the pilot to bits. Each frame is decoded alone, in double precision.

Axes: J symbols of S samples, F frames, U APs, M antennas, C candidates (the users worth decoding in a frame) and K
places for them at an AP. A pilot is laid out as one symbol of L samples. As in `layout.block`, pilots have unit norm
and powers are in units of each AP's noise.
"""
