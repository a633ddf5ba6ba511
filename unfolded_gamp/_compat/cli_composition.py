"""What ``cli.composition`` of dc70a85 has lost."""

from collections.abc import Sequence

from unfolded_gamp.cli.arguments import key_of


def search_path(overrides: Sequence[str]) -> list[str]:
    return [item for item in overrides if key_of(item) == "hydra.searchpath"]
