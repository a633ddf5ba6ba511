"""The fit check: does the recording agree with its pilots, gains, noise and activity statistics?

`figures` measures a few frames against the detector's result, and `signatures` looks there for faults that no
model signal imitates. Where the figures leave a doubt, `examination` asks `pursuit` for a second opinion that does
not depend on the detector, and `causes` words it. `check` runs all this beside a recording or a stream.
"""
