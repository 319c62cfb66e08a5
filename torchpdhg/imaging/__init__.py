"""Restoring pictures and stacks: denoising, inpainting and deblurring, with their networks and commands."""
