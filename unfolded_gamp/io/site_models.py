"""Learned models in files.

A model is a NumPy archive with the keys below, whatever its name ends in. Indices count from 0, and powers are in the
unit of the samples. It holds no pickle, and nothing that it names is imported.

Keys:
    format, format_version, index_base: ``model``, 1 and 0.
    sizes, pilot_sketch, links, stated_gains, gain_scale_db, gains, sightings, noise_variance, p_active, p_stay,
        n_frames: as in `SiteModel`.
    covariances, steady, pilot_correlation: likewise, where the model has them.
    description: JSON, as `plain_data` writes it. ``optional`` lists which of those three are there, ``verdicts`` says
        what was kept, and ``model`` and ``parts`` hold the `Model` as a checkpoint does.
    weights_0, weights_1, ...: the tensors of the parts.
"""

import hashlib
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_gamp.atomic import prepare_file, replacing
from unfolded_gamp.detectors.saved_parts import chosen_parts, pack_parts, unpack_parts
from unfolded_gamp.errors import InputError, printable, require
from unfolded_gamp.io.containers import Container, open_container
from unfolded_gamp.io.covariances import positive_semidefinite
from unfolded_gamp.io.kinds import MODEL, refuse_other_kind, stated_format
from unfolded_gamp.io.plain_data import from_text, to_text
from unfolded_gamp.io.writers import write_npz
from unfolded_gamp.learning.base import PARTS, Verdict
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.model.model import Model
from unfolded_gamp.model.saved.parts import CannotBuild
from unfolded_gamp.system.activity import MarkovChain
from unfolded_gamp.system.drift import checked_correlation

FORMAT_VERSION = 1
SUFFIXES = (".npz", ".pt", ".model")
# Each array's axes, and its type. A digit is a fixed length.
_ARRAYS: dict[str, tuple[str, Any]] = {
    "sizes": ("4", np.int64),
    "pilot_sketch": ("2N", np.complex128),
    "links": ("E2", np.int64),
    "stated_gains": ("E", np.float64),
    "gain_scale_db": ("", np.float64),
    "gains": ("E", np.float64),
    "covariances": ("EMM", np.complex128),
    "steady": ("E", np.float64),
    "sightings": ("E", np.float64),
    "noise_variance": ("U", np.float64),
    "p_active": ("N", np.float64),
    "p_stay": ("N", np.float64),
    "pilot_correlation": ("LL", np.complex128),
    "n_frames": ("", np.int64),
}
_OPTIONAL = ("covariances", "steady", "pilot_correlation")
_HOW_TO_GET = "detect model=learn model_output=FILE makes a model from a recording"


def save_model(path: str | Path, site: SiteModel) -> None:
    """Write what ``model=learn`` has learned, atomically, for ``model=FILE``. The name ends in one of `SUFFIXES`."""
    require(
        isinstance(site, SiteModel),
        f"save_model takes a path and then what model=learn has learned, got {type(site).__name__}",
    )
    path = Path(path).expanduser()
    prepare_file(path, SUFFIXES)
    arrays = _arrays_of(site)
    description = {
        "optional": [name for name in _OPTIONAL if name in arrays],
        "verdicts": [_as_data(verdict) for verdict in site.verdicts],
        **pack_parts(chosen_parts(site.model)),
    }
    text, weights = to_text(description, "weights_")
    header = {"format": MODEL, "format_version": FORMAT_VERSION, "index_base": 0}
    with replacing(path) as temporary, temporary.open("wb") as file:
        write_npz(file, {**header, **arrays, "description": text, **weights})


def digest_of_site(site: SiteModel) -> str:
    """Of the site's own values. The same before saving and after loading."""
    digest = hashlib.sha256()
    for name, values in _arrays_of(site).items():
        digest.update(name.encode() + values.tobytes())
    return digest.hexdigest()[:12]


def _arrays_of(site: SiteModel) -> dict[str, np.ndarray]:
    values = {name: getattr(site, name) for name in _ARRAYS}
    # A chain or a noise level that all share may be one number.
    for name, count in (("p_active", site.sizes[0]), ("p_stay", site.sizes[0]), ("noise_variance", site.sizes[1])):
        values[name] = np.broadcast_to(values[name], count)
    return {name: np.asarray(each, _ARRAYS[name][1]) for name, each in values.items() if each is not None}


def _as_data(verdict: Verdict) -> dict[str, Any]:
    nats = None if verdict.nats is None else float(verdict.nats)
    return {"part": verdict.part, "kept": bool(verdict.kept), "words": verdict.words, "nats": nats}


def load_model(source: SiteModel | str | Path, like: Model | None = None) -> SiteModel:
    """Read and check what `save_model` wrote. A `SiteModel` is returned as it is.

    Args:
        like: holds instances of your own parts, where the file cannot build them. Copies get the saved weights.
    """
    if isinstance(source, SiteModel):
        return source
    require(isinstance(source, str | Path), f"expected a learned model or its file, got {type(source).__name__}")
    path = Path(source).expanduser()
    container = _opened(path)
    with _blaming_damage(path):
        require("description" in container.names, "it has no description")
        with container.reading("description"), np.load(path, allow_pickle=False) as archive:
            text = archive["description"].item()
        description = from_text(text, container.array)
        values = _read_arrays(container, optional=description["optional"])
        _check_values(values)
        verdicts = tuple(map(_verdict, description["verdicts"]))
    model = _model_in(description, like, path)
    values |= {name: values[name].item() for name in ("gain_scale_db", "n_frames")}
    values["sizes"] = tuple(values["sizes"].tolist())
    return SiteModel(**values, model=model, verdicts=verdicts)


def _opened(path: Path) -> Container:
    """A whole model file of a version that this release reads."""
    require(path.is_file(), f"model={path} is neither a file nor learn")
    refuse_other_kind(path, MODEL, f". {_HOW_TO_GET}")
    try:
        container = open_container(path)
        stated = stated_format(container)
    except InputError:
        stated = None
    require(stated == MODEL, f"{path} is not a learned model, or is truncated or damaged; {_HOW_TO_GET}")
    with _blaming_damage(path):
        with container.reading(), zipfile.ZipFile(path) as archive:
            corrupt = archive.testzip()
        require(corrupt is None, f"{corrupt} fails its checksum")
        require("format_version" in container.names, "it has no format_version")
        version = container.array("format_version").item()
    require(
        version == FORMAT_VERSION,
        f"model {path} has format_version {version}; this release reads up to {FORMAT_VERSION}, so upgrade it",
    )
    return container


@contextmanager
def _blaming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"model {path} is damaged: {error}") from None
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError):
        raise InputError(f"model {path} is damaged: it is incomplete") from None


def _read_arrays(container: Container, optional: list[str]) -> dict[str, Any]:
    """Finite and in their shapes. Of `_OPTIONAL`, those in ``optional`` must be there, and the others are None."""
    arrays: dict[str, Any] = dict.fromkeys(_OPTIONAL)
    lengths = {"2": 2, "4": 4}
    for name, (axes, dtype) in _ARRAYS.items():
        if name in _OPTIONAL and name not in optional:
            continue
        require(name in container.names, f"it has no {name}")
        values = container.array(name)
        expected = tuple(lengths.setdefault(axis, length) for axis, length in zip(axes, values.shape, strict=False))
        fits = values.ndim == len(axes) and values.shape == expected and np.can_cast(values.dtype, dtype)
        require(fits and values.size, f"{name} is {values.dtype} of shape {list(values.shape)}")
        require(np.isfinite(values).all(), f"{name} holds NaN or Inf")
        signed = dtype is np.complex128 or name == "gain_scale_db"
        require(signed or (values >= 0).all(), f"{name} is negative")
        arrays[name] = values.astype(dtype)
        if name == "sizes":
            lengths |= dict(zip("NULM", values.tolist(), strict=True))
    return arrays


def _check_values(values: dict[str, Any]) -> None:
    n_users, n_aps, length, _ = values["sizes"].tolist()
    users, aps = values["links"].T
    require(users.max() < n_users and aps.max() < n_aps, "links names a user or an AP that it does not have")
    require((np.diff(aps * n_users + users) > 0).all(), "links is not in order, by AP and then by user")
    require(values["noise_variance"].all(), "noise_variance is zero")
    require(abs(values["gain_scale_db"]) < 3000, "gain_scale_db is out of range")
    MarkovChain.steady(values["p_active"], values["p_stay"], n_users)
    if values["steady"] is not None:
        require(values["steady"].max() <= 1, "steady is a share, but exceeds 1")
    if values["covariances"] is not None:
        positive_semidefinite("covariances", values["covariances"])
    if values["pilot_correlation"] is not None:
        checked_correlation(values["pilot_correlation"], length)


def _verdict(data: dict[str, Any]) -> Verdict:
    require(data["part"] in PARTS, f"it has a verdict on {data['part']}, which is no part")
    nats = None if data["nats"] is None else float(data["nats"])
    return Verdict(data["part"], bool(data["kept"]), printable(data["words"]), nats)


def _model_in(description: dict[str, Any], like: Model | None, path: Path) -> Model:
    try:
        entry = {name: description[name] for name in ("model", "parts")}
        return Model(**unpack_parts(entry, {} if like is None else chosen_parts(like), f"model {path}"))
    except CannotBuild as error:
        raise error.advising("an instance, as in ug.load_model(FILE, like=ug.Model(...))") from None
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, RecursionError, TypeError, ValueError):
        raise InputError(f"model {path} is damaged: its parts are incomplete") from None
