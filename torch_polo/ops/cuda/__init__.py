"""Launches the CUDA kernels. ``registry`` routes an operator's calls here."""
