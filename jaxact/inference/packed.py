"""NumPyro's distributions as pytrees whose leaves have one order in every process.

NumPyro orders a distribution's fields by a set, and so by the process's seed for hashing. A program
from another process would then take a scale for a location. So `executables` keeps no program that
has a bare distribution, and a posterior holds its default priors in this form.
"""

import dataclasses
import importlib
from typing import Any

import equinox as eqx
import jax
from numpyro.distributions import Distribution


@dataclasses.dataclass(frozen=True)
class _DistributionClass:
    cls: Any

    def __reduce__(self) -> Any:
        return _named, (self.cls.__module__, self.cls.__qualname__)


def _named(module: str, name: str) -> _DistributionClass:
    return _DistributionClass(getattr(importlib.import_module(module), name, None))


class _Packed(eqx.Module):
    fields: dict[str, Any]
    kind: _DistributionClass = eqx.field(static=True)
    settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)


def packed(tree: Any) -> Any:
    """A pytree with each distribution in it replaced."""

    def one(node: Any) -> Any:
        if not isinstance(node, Distribution):
            return node
        values, settings = node.tree_flatten()
        fields = dict(zip(node.gather_pytree_data_fields(), packed(values), strict=True))
        named = sorted(zip(node.gather_pytree_aux_fields(), settings, strict=True))
        return _Packed(fields, _DistributionClass(type(node)), tuple(named))

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, Distribution))


def unpacked(tree: Any) -> Any:
    """The inverse of `packed`."""

    def one(node: Any) -> Any:
        if not isinstance(node, _Packed):
            return node
        cls, fields, named = node.kind.cls, unpacked(node.fields), dict(node.settings)
        settings = tuple(named[name] for name in cls.gather_pytree_aux_fields())
        values = tuple(fields[name] for name in cls.gather_pytree_data_fields())
        return cls.tree_unflatten(settings, values)

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, _Packed))
