"""The refusal to bound an operation."""

from jaxreject._jax.aliases import Equation


class UnsupportedPrimitive(TypeError):
    """A primitive with no interval rule was applied to a value that depends on the point."""

    def __init__(self, name: str, detail: str = "") -> None:
        super().__init__(name, detail)
        self.name = name
        self.detail = detail
        self.equations: tuple[Equation, ...] = ()  # The calls that led to it, then its own.

    def __str__(self) -> str:
        return f"no interval rule for the primitive `{self.name}` {self.detail}".rstrip()
