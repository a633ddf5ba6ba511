"""``model=learn``: the whole model of a site, from its unlabelled signals.

1. `start` runs the learners of `table` on a sample of the frames: the scale, the statistics, the output and the drift.
2. Detection leaves `sightings` of every active link, sums for the `noise`, and the evidence for the `activity`.
3. `estimate` turns those into the network to detect with. A part is kept only if it explains `held_out` frames better.

`rounds` repeats 2 and 3 over a stored recording, and `live` does so beside a stream. Both end in a `result.SiteModel`.
"""
