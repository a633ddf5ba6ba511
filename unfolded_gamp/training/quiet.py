"""Keeping Lightning from printing what does not apply."""

import logging
import warnings

import lightning

# Lightning's advice about data loaders and synchronised logging does not apply: there is no loader,
# and every rank validates on the same draws.
_IRRELEVANT = (
    ".*sync_dist",
    ".*exists and is not empty",
    ".*resuming from a checkpoint that ended",
    ".*is smaller than the logging interval",
    ".*LeafSpec",
    ".*dirpath has changed",
    ".*but have no logger configured",
    ".*GPU available but not used",
)


def quieten() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    for message in _IRRELEVANT:
        warnings.filterwarnings("ignore", message)


class Quiet(lightning.Callback):
    """Acts when it is unpickled in a process of ddp_spawn, which inherits no filters."""

    def __getstate__(self) -> bool:
        return True

    def __setstate__(self, _: bool) -> None:
        quieten()
