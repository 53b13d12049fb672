"""The steps of a run, under Lightning's Trainer."""
