"""The problems that run on kernels, and the translations between their terms and the kernels' plain tensors."""
