"""A list of transitions that is already in memory."""

import numpy as np
import pytest

import ttsa_rl
from ttsa_rl import InputError, read_mdp

COLUMNS = {
    "state": np.array([0, 0, 1]),
    "action": ["go", "go", "stop"],
    "next state": [0.0, 1.0, np.nan],
    "probability": np.float32([0.75, 0.25, 1]),
    "reward": (1.125, 0, 2),
    "terminal": np.array([False, False, True]),
}
TABLE = {
    0: {"go": [(0.75, 0, 1.125, False), (0.25, 1, 0, False)]},
    1: {"stop": [(1, 1, 2, True)]},
}


def test_a_dict_of_columns_is_read_as_a_file_is():
    assert read_mdp(COLUMNS).P == TABLE
    assert read_mdp({name: dict(enumerate(own)) for name, own in COLUMNS.items()}).P == TABLE


def test_a_data_frame_is_read_whatever_its_types_and_its_index():
    frame = pytest.importorskip("pandas").DataFrame(COLUMNS)
    for own in (
        frame,
        frame.convert_dtypes(),
        frame.astype({"action": "category"}).rename_axis("id"),
        frame.set_index(["state", "action"]),
        frame.set_index("state", drop=False),
        dict(frame.items()),
    ):
        assert read_mdp(own).P == TABLE


@pytest.mark.parametrize("copies", [1, 500])
def test_it_trains_is_stored_and_shows_its_call(copies, tmp_path, interpreted):
    log = {"s": ["a", "b"] * copies, "a": [0, 0] * copies, "r": [1, 0] * copies}
    log["sp"] = ["b", "a"] * copies
    agent = ttsa_rl.TD(read_mdp(log, start="b"), discount=0.5)
    result = ttsa_rl.train(agent, 200)
    agent.save(tmp_path / "agent")
    assert ttsa_rl.TD.load(tmp_path / "agent").value("b") == agent.value("b")
    again = eval(
        result.settings["call"], {"ttsa_rl": ttsa_rl} | ({"path": log} if copies > 1 else {})
    )
    assert again.start_value[0]["estimate"] == result.start_value[0]["estimate"]


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        (COLUMNS | {"reward": [1, 2]}, "differ in length"),
        (COLUMNS | {"reward": 1}, "'reward' is no column"),
        (COLUMNS | {"reward": [1, None, 2]}, "transition 2 has no reward"),
        (COLUMNS | {"coment": ["x", "y", "z"]}, "it has the unknown column 'coment'.*'comment'"),
        ({name: [] for name in COLUMNS}, "no transitions"),
        ({"s": {0: 0, 1: 1}, "a": {1: 0, 0: 1}}, "label their rows differently"),
        ({"P": np.eye(2), "R": np.ones(2)}, "ArrayEnv"),
        (None, "NoneType. read_mdp takes a path"),
    ],
)
def test_anything_else_is_refused(given, complaint):
    with pytest.raises(InputError, match=complaint):
        read_mdp(given)
