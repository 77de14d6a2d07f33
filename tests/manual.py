"""The contracts that the manual writes, without running its examples."""

import ast
import re
from pathlib import Path

import jax.numpy as jnp

import diffprice as dp

PAGE = (Path(__file__).parents[1] / "docs" / "own_contracts.md").read_text()
_CODE = ast.parse("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)))
DEFINITIONS = {node.name: node for node in _CODE.body if isinstance(node, ast.ClassDef)}

CLASSES = {"__name__": __name__, "dp": dp, "jnp": jnp}
exec(compile(ast.Module(list(DEFINITIONS.values()), []), "own_contracts.md", "exec"), CLASSES)
