"""Now in `detectors.stacks`."""

from unfolded_gamp.detectors.stacks import by_control
