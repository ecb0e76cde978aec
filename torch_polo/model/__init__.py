"""The model that users hold, and the translation between their names and the agent's ids."""

from torch_polo.model.polo import PoLo

__all__ = ["PoLo"]
