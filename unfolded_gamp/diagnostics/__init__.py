"""The fit check: does the recording agree with its pilots, gains, noise and activity statistics?

`figures` measures a few frames against the detector's result, after their `completion`. `signatures` looks there for
faults that no model signal imitates, among them drift (`screening`, `ramps`). Where the figures are unusual,
`examination` compares a greedy sparse fit (`pursuit`) of the recording with those of simulations, and names the cause.
`readings` tries the pilots conjugated and reversed, `links` looks at single links, `moves` at their covariances, and
`persistence` follows them from burst to burst. `check` runs all of that, and `advice` knows what ``model=learn`` cures.
For a stored recording, `recorded` adds the tests that need every frame, `load` and `traffic`. A `guard` turns
any failure of the check itself into a finding.

The check does not see:

- A wrong noise level that is hidden below the weak users, where it also matters little.
- Gains about 3 dB wrong or less, and those of links that are weak or share a pilot. With covariances or
  ``gain_errors=learn``, it needs several bursts.
- Steady links, until at least eight strong ones have had two bursts each, or with a detector that estimates no
  channels. A steady amplitude alone needs links that are well above the noise.
- Devices that have moved, if they are under about a third of all. Without ``model=FILE``, it looks only in streams and
  in recordings of 32 to 128 frames or more.
- Wrong pilots in a cell so overloaded or weak that the right ones look like noise too. Often, those of a dozen symbols
  or fewer at a low SNR.
- A weak tone among many users, and delays beyond 16 symbols or L/3. With DFT pilots, neither.
- Often, delays on a dozen pilot symbols or fewer. A DC offset under on-off pilots.
- Under drift, impulses in the first or last eighth of the pilot.
- Most faults with fewer than six pilot symbols, and most between the examined frames.

Fading along the frame and many missed users look like wrong ``codes``, and bits that are far from random can look like
another ``modulation``. ``steady`` and ``moved`` are reported beside another fault. ``steady`` is left out where the
LLRs expect hardly an error, as learning then gains nothing.
"""
