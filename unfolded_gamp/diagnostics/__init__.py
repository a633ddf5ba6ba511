"""The fit check: does the recording agree with its pilots, gains, noise and activity statistics?

`figures` measures a few frames against the detector's result, after their `completion`. `signatures` looks there for
faults that no model signal imitates, among them drift (`screening`, `ramps`). Where the figures are unusual,
`examination` compares a greedy sparse fit (`pursuit`) of the recording with those of simulations, and names the cause.
`readings` tries the pilots conjugated and reversed, `links` looks at single links, `moves` at their covariances, and
`persistence` follows them from burst to burst. `check` runs all of that, and `advice` knows what ``model=learn`` cures.
For a stored recording, `recorded` adds the tests that need every frame, `load` and `traffic`. A `guard` turns
any failure of the check itself into a finding.
"""
