"""One class now serves every ``channel_memory``."""

from unfolded_gamp.system.channels import FadingProcess

Fading = StaticFading = DriftingFading = start_fading = FadingProcess
