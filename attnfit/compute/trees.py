"""Indexing and stacking pytrees of host arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: Sequence[Any], join: Callable[..., Any] = np.stack) -> Any:
    return jax.tree.map(lambda *leaves: join(leaves), *trees)
