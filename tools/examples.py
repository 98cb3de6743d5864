"""A Griffe extension for the docstrings' examples."""

from typing import Any

import griffe


class Examples(griffe.Extension):
    """Griffe shows code only under "Examples", and our docstrings say "Example"."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
