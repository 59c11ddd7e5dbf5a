"""The backends' methods for a model that has kernels."""
