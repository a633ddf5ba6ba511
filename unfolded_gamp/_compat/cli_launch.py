"""What ``cli.launch`` has lost."""

from collections.abc import Sequence

from omegaconf import DictConfig, OmegaConf

from unfolded_gamp.cli import launch
from unfolded_gamp.cli.arguments import protect, read_arguments
from unfolded_gamp.cli.composition import Composer, unresolved


def compose(command: str, arguments: Sequence[str] = (), *, overrides: Sequence[str] = ()) -> DictConfig:
    """The settings of a single run, with their names checked. 4249390 called the arguments ``overrides``."""
    flags, _ = read_arguments([*arguments, *overrides])
    composer, typed = launch._composer(command, flags), [protect(item, sweeping=False) for item in flags.overrides]
    config = launch._final(composer, composer.compose(typed), Composer(command).compose([]), typed)
    return OmegaConf.masked_copy(config, list(unresolved(config)))
