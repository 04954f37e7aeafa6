"""Compiled code on plain arrays. Kernels check no bounds and allocate nothing: callers do both."""
