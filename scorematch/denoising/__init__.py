"""Denoising an image with an energy that is fitted to that image alone."""
