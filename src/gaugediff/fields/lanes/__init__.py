"""The numba backend: configurations side by side in the lanes of SIMD vectors."""
