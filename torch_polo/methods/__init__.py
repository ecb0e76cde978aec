"""The methods. Each gives its policy, loss, stages, search and explanation."""

from torch_polo.methods.base import Method, Scores
from torch_polo.methods.default import DefaultMethod
from torch_polo.methods.paper import PaperMethod

METHODS: dict[str, type[Method]] = {
    "default": DefaultMethod,
    "paper": PaperMethod,
    "minerva": PaperMethod,
}
"""The method of each preset."""

__all__ = ["METHODS", "DefaultMethod", "Method", "PaperMethod", "Scores"]
