"""Finding a model's code by its kind and version.

Each kind and version is a module or package beside this one, named KIND_vVERSION, which stays for good. It has

- `load(table, path)`, which takes its entries out of a `[model]` table and returns a `Model`; and
- `make_trainer()`, which returns a `Trainer`, for as long as it is the newest version of its kind.

`tune` trains every kind but the network, which it trains only on request.

A settings file only chooses among these modules. Nothing in a file is ever run.
"""

from __future__ import annotations

import os
import pkgutil
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from entropy_cli import models
from entropy_cli.core.errors import InputError, UsageError, describe_error
from entropy_cli.core.options import require
from entropy_cli.core.text import shorten
from entropy_cli.core.text_files import read_toml
from entropy_cli.models.base import Model

if TYPE_CHECKING:
    from entropy_cli.models.training import Trainer

DEFAULT_KIND = "pixel_classifier"  # of a `[model]` that names none
NETWORK_KIND = "network"
NETWORK_SUFFIX = ".onnx"  # of a network's file, which is otherwise named as its settings file
NETWORK_PRODUCER = "entthresh"  # stands at the start of each such file that `tune` has written


def list_versions() -> dict[str, list[int]]:
    """Return the versions of model that can be loaded, by the kind of model. The default kind comes first."""
    versions: dict[str, list[int]] = {DEFAULT_KIND: []}
    for module in pkgutil.iter_modules(models.__path__):
        if match := re.fullmatch(r"(\w+)_v([0-9]+)", module.name):
            versions.setdefault(match[1], []).append(int(match[2]))
    return versions


def make_trainers() -> list[Trainer]:
    """Return a new trainer for the newest version of each kind that is always tried. The default kind comes first."""
    kinds = {kind: max(versions) for kind, versions in list_versions().items() if kind != NETWORK_KIND}
    return [_import_kind(kind, version).make_trainer() for kind, version in kinds.items()]


def make_network_trainer(weights_path: str | None, remark: Callable[[str], object]) -> Trainer:
    """Return a trainer of networks, or raise `UsageError` if PyTorch or the pretrained weights cannot be had.

    Without `weights_path` the weights are downloaded, unless that has been done before; `remark` is told of it.
    """
    return _import_kind(NETWORK_KIND, max(list_versions()[NETWORK_KIND])).make_trainer(weights_path, remark)


def name_network_file(settings_path: str) -> str:
    """Return the name, without a folder, of the file that holds the network of a settings file."""
    return os.path.splitext(os.path.basename(settings_path))[0] + NETWORK_SUFFIX


def locate_model_file(settings_path: str, name: str) -> str:
    """Return the path of a file that belongs beside a settings file; or if that is a link, beside its target."""
    target = os.path.realpath(settings_path) if os.path.islink(settings_path) else settings_path
    return os.path.join(os.path.dirname(target), name)


def load_model(model_or_path: Any) -> Model:
    """Return the model in the settings file at a path, or raise `UsageError`. A `Model` is returned as it is."""
    if isinstance(model_or_path, Model):
        return model_or_path
    require(isinstance(model_or_path, str | os.PathLike), "--model must be a settings file that tune wrote")
    path = os.fspath(model_or_path)
    try:
        table = read_toml(path).get("model")
        if not isinstance(table, dict):
            raise UsageError("it holds no [model]; if it holds plain settings, give it to --settings")
        return load_table(table, path)
    except (UsageError, OSError) as error:
        raise UsageError(f"{path}: {describe_error(error)}") from None


def load_table(table: Mapping[str, Any], path: str) -> Model:
    """Return the model in the `[model]` table of the settings file at `path`, or raise `UsageError` with the cause."""
    unread, known = dict(table), list_versions()
    kind, version = unread.pop("kind", DEFAULT_KIND), unread.pop("version", None)
    require(type(version) is int and version >= 1, "the model is damaged: it states no version")
    require(
        isinstance(kind, str) and kind in known,
        f"the model is of the kind {shorten(repr(kind))}, which this entthresh lacks: install a newer entthresh",
    )
    require(
        version in known[kind],
        f"the model is of version {version}, and this entthresh reads up to {max(known[kind])}: "
        "install a newer entthresh",
    )
    try:
        model = _import_kind(kind, version).load(unread, path)
    except UsageError as error:
        raise UsageError(f"the model is damaged: {error}") from None
    except InputError as error:  # the table is sound, but not a file that it names
        raise UsageError(str(error)) from None
    advice = "if it is an option, move its line up, above [model]"
    require(not unread, f"{shorten(', '.join(unread))} does not belong under [model]; {advice}")
    return replace(model, path=path)


def _import_kind(kind: str, version: int) -> ModuleType:
    """Import and return the module that implements this kind and version of model."""
    return import_module(f"{models.__name__}.{kind}_v{version}")
