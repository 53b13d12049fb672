"""A run's streams of random numbers. Stored runs resume by their numbers, which therefore never change."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

import numpy as np
import torch

_CPU = torch.device("cpu")


class Order(IntEnum):
    """NumPy's streams, which choose rows."""

    SPLIT = 0
    PASS = 1
    SAMPLE = 2
    RESAMPLE = 3

    def generator(self, seed: int, *keys: int) -> np.random.Generator:
        """A generator for this stream of a run's seed. Other keys, such as a pass's number, give other draws."""
        return np.random.default_rng([seed, int(self), *keys])


class Noise(IntEnum):
    """torch's streams, which draw noise and drive the user's random code."""

    SAMPLE = 0
    VAL_ROWS = 1
    TEST_ROWS = 2
    BATCH = 3
    STEP = 4
    VALIDATION = 5
    FIRST_ITEMS = 6
    ITEMS = 7
    GAPS = 8

    def seed(self, seed: int, *keys: int) -> int:
        """A seed for this stream of a run's seed. Further keys, such as a step's number, give independent ones."""
        return derive_seed(seed, int(self), *keys)

    def generator(self, seed: int, *keys: int) -> torch.Generator:
        """A CPU generator with that seed."""
        return torch.Generator().manual_seed(self.seed(seed, *keys))


def derive_seed(*keys: int) -> int:
    """A seed that is independent for each tuple of keys."""
    return int(np.random.SeedSequence([len(keys), *keys]).generate_state(1)[0])


def reseed(seed: int, device: torch.device = _CPU) -> None:
    """Seed torch's global generators for the CPU and this device. ``torch.manual_seed`` would seed every GPU's."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(seed)


@contextmanager
def seeded(seed: int, device: torch.device = _CPU) -> Iterator[None]:
    """Seed torch's global generators, and give the caller's random state back afterwards."""
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus):
        reseed(seed, device)
        yield


@contextmanager
def all_seeded(seed: int) -> Iterator[None]:
    """As ``seeded``, with Python's and NumPy's global generators, which users' transforms draw from."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    try:
        with seeded(seed):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
