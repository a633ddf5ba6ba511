"""Config files as editors on Windows save them."""

import codecs
import io
from pathlib import Path

from hydra._internal.core_plugins import file_config_source
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from unfolded_gamp.errors import InputError


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's own, which misses ``# @package`` behind a byte-order mark or ``---``. Its registry demands this name."""

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        raw = path.read_bytes()
        try:
            text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
        except UnicodeError:
            raise InputError(f"{path} is in a legacy code page; save it as UTF-8") from None
        stream = io.StringIO(text)
        stream.name = str(path)  # for YAML's messages
        header = self._get_header_dict(text.removeprefix("---"))
        return ConfigResult(self.provider, f"file://{self.path}", OmegaConf.load(stream), header)
