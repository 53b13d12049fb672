"""Mixtures fitted by EM, and their ensemble."""
