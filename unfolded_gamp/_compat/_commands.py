"""The attributes that the classes of ``io`` and ``cli`` have lost."""

import numpy as np

from unfolded_gamp.io.containers.variables import StoredFrames


class Container:
    def frames(self, name: str) -> np.ndarray | StoredFrames:
        """Like `array`, but left in the file where the format allows it."""
        array = self.variable(name)
        if 0 in array.sliced_axes and array.size > max(array.shape):
            return StoredFrames(array.shape, array.dtype, lambda: array.slices(0))
        return array.read()


class Invocation:
    def given(self) -> set[str]:
        """What was typed, or differs from the command's own files."""
        from unfolded_gamp.cli.arguments import key_of
        from unfolded_gamp.cli.composition import Composer, flatten, unresolved

        ours = Composer(self.composer.command).load([])
        choices, usual = self._runtime.runtime.choices, ours.hydra.runtime.choices
        defaults, values = (dict(flatten(unresolved(config))) for config in (ours, self._config))
        changed = {key for key, value in values.items() if not isinstance(value, dict) and value != defaults.get(key)}
        return {*map(key_of, self), *changed, *(group for group in usual if choices.get(group) != usual[group])}
