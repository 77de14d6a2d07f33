"""Models and engines by name, for the command line and for saved fits."""

import inspect
from collections.abc import Iterator
from typing import TypeVar

import diffprice as dp
from diffprice.models.base import CharacteristicModel, Model
from diffprice.models.capabilities.diffusion import ElasticModel

_Base = TypeVar("_Base")


def _exported(base: type[_Base]) -> dict[str, type[_Base]]:
    public = {name: getattr(dp, name) for name in dp.__all__}
    return {
        name: value
        for name, value in public.items()
        if isinstance(value, type) and issubclass(value, base) and not inspect.isabstract(value)
    }


def _descendants(base: type[_Base]) -> Iterator[type[_Base]]:
    for child in base.__subclasses__():
        yield child
        yield from _descendants(child)


def class_named(name: str, base: type[_Base]) -> type[_Base]:
    """The package's own class, or else the latest of that name that the user has defined."""
    found = {child.__name__: child for child in _descendants(base)} | _exported(base)
    if name not in found:
        raise LookupError(name)
    return found[name]


def model_named(name: str) -> type[Model]:
    """One of the package's models for quotes, whatever the case and punctuation."""
    models = {
        key.lower(): value
        for key, value in _exported(Model).items()
        if issubclass(value, CharacteristicModel | ElasticModel)
    }
    key = "".join(filter(str.isalnum, name.lower()))
    if key not in models:
        raise ValueError(f"There is no model {name!r}. The models are {', '.join(models)}.")
    return models[key]
