"""The choice ``auto`` of a config group: what the checkpoint brings, beneath whatever the user has set."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from unfolded_gamp.cli.composition import AUTO, Composer, unresolved
from unfolded_gamp.detectors.checkpoints import NEUTRAL, UNTRAINED, read_checkpoint
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.windows import Window


def follow_checkpoint(composer: Composer, config: DictConfig, overrides: Sequence[str]) -> DictConfig:
    """Compose again with the checkpoint's values as the content of ``auto``, so that Hydra's own order decides."""
    choices = (config.hydra if "hydra" in config else HydraConfig.get()).runtime.choices
    groups = [group for group in AUTO if choices.get(group) == "auto"]
    keys = ("checkpoint", "detector.checkpoint")
    found = (OmegaConf.select(config, key, throw_on_resolution_failure=False) for key in keys)
    if not groups or (checkpoint := next(filter(None, found), None)) is None or config.get("study"):
        return config
    auto: dict[str, Any] = {"detector": {"defaults": ["unfolded"]}}
    if groups != ["detector"] and checkpoint not in (NEUTRAL, UNTRAINED):
        auto |= _as_trained(str(checkpoint), unresolved(config))
    followed = replace(composer, auto=auto).compose(overrides)
    OmegaConf.copy_cache(config, followed)  # the same ${now:...}
    return followed


def _as_trained(checkpoint: str, composed: dict[str, Any]) -> dict[str, Any]:
    """A window or fronthaul setting that was edited in the group's usual file is the user's too, and stays."""
    trained = read_checkpoint(checkpoint)["unfolded_gamp"].get("provenance", {}).get("settings", {})
    usual, groups = {"window": vars(Window()), "fronthaul": vars(Fronthaul())}, {}
    for group in {"scenario", *usual} & trained.keys() & composed.keys():
        edited = {key for key, value in usual.get(group, {}).items() if composed[group].get(key, value) != value}
        # Stored text is never an interpolation.
        groups[group] = {
            key: value.replace("${", "\\${") if isinstance(value, str) else value
            for key, value in trained[group].items()
            if key not in edited
        }
    return groups
