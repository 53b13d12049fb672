"""The fitted model, and saving and loading it. Needs no Lightning."""
