"""The refusal to bound an operation."""

from typing import Any


class UnsupportedPrimitive(TypeError):
    """A primitive with no interval rule was applied to a value that depends on the point."""

    def __init__(self, name: str, detail: str = "") -> None:
        super().__init__(name, detail)
        self.name = name
        self.detail = detail
        self.equations: tuple[Any, ...] = ()  # the calls that led to it, and then its own

    def __str__(self) -> str:
        return f"no interval rule for the primitive `{self.name}` {self.detail}".rstrip()
