import resource

import psutil
import pytest

from scorematch import memory


@pytest.fixture
def groups(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    return tmp_path


def test_a_refusal_names_the_need_the_limit_and_the_remedy(memory_limit):
    memory_limit(8e9)
    memory.check_memory(8e9, "Drawing", "Draw fewer.")
    with pytest.raises(ValueError, match=r"Drawing needs about 120\.0 GB .* limit is 8\.0 GB\. Draw fewer\."):
        memory.check_memory(120e9, "Drawing", "Draw fewer.")


@pytest.mark.parametrize(
    ("line", "folder", "file"),
    [("0::/job/step", "", "memory.max"), ("4:memory:/job/step", "memory", "memory.limit_in_bytes")],
)
def test_the_limit_of_a_control_group_above_this_one_counts(groups, line, folder, file):
    (groups / "own").write_text(f"{line}\n3:cpu:/other\n")
    step = groups / folder / "job" / "step"
    step.mkdir(parents=True)
    (step / file).write_text("max\n")
    (step.parent / file).write_text("12345\n")
    assert memory.memory_limit() == 12345


def test_a_cap_on_the_address_space_counts_less_what_is_in_use(groups, monkeypatch):
    cap = psutil.Process().memory_info().vms + 10**9
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (cap, cap))
    assert memory.memory_limit() == pytest.approx(1e9, rel=0.1)
