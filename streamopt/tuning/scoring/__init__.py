"""The compiled kernels that score gains, and the steps that they simulate."""
