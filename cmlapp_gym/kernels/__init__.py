"""The compiled mathematics that all features share. Kernels check no bounds and allocate nothing: callers do both."""
