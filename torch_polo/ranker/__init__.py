"""The additive model that weighs the evidence, with its loss, its penalties and its solver."""
