"""The kernels, each beside the `Operation` that makes it differentiable, if it has one."""
