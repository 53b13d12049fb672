"""Fits with no trainer: closed forms, standard errors and sparse graphs."""
