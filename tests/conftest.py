import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Tests run in parallel processes, where more threads only compete.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def quick():
    """Overrides for a run of a few steps."""
    quiet = ["trainer.enable_progress_bar=false", "callbacks.check_likelihood=false"]
    return ["model=mlp", "model.hidden=[16,16]", "trainer.max_steps=30", *quiet]


@pytest.fixture
def frame():
    """A skewed, badly scaled table."""
    z = np.random.default_rng(0).standard_normal((400, 2))
    return pd.DataFrame({"mass": np.exp(0.4 * z[:, 0]), "Cost ($_$)": 500 + 80 * z[:, 1] + 30 * z[:, 0]})


@pytest.fixture
def events():
    """Reads a run folder's TensorBoard events."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    return lambda folder: EventAccumulator(str(folder / "tensorboard"), {"images": 0, "scalars": 0}).Reload()


@pytest.fixture(scope="session")
def untrained():
    """Overrides for a model that keeps its starting fit."""
    return ["trainer.max_steps=0", "trainer.enable_progress_bar=false", "callbacks.check_likelihood=false"]


@pytest.fixture
def ledger():
    """A table with an id, a total, a constant, a set of indicators and a grade."""
    random = np.random.default_rng(0)
    rent = random.normal(500, 50, 600)
    food = 0.4 * rent + random.normal(0, 10, 600)
    kind = random.choice(3, 600, p=[0.5, 0.3, 0.2])
    indicators = {name: (kind == at).astype(int) for at, name in enumerate(["flat", "house", "boat"])}
    columns = {"rent": rent, "food": food, "total": rent + food, "year": 2020, **indicators}
    grade = np.array([1, 2, 5])[kind]
    grade[::3] = 2
    return pd.DataFrame({"id": [f"p{row:03}" for row in range(600)], **columns, "grade": grade})


@pytest.fixture
def memory_limit(monkeypatch):
    """Call it with a number of bytes, and the library takes that for all the memory that the process may have."""
    return lambda size: monkeypatch.setattr("scorematch.memory.memory_limit", lambda: size)
