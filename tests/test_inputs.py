import pytest

from ttsa_rl._inputs import suggestion


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("rewrad", "reward"),
        ("Next_State", "next state"),
        ("temp", "temperature"),
        ("theta_avg", "theta_average"),
        ("greedy", "nearly-greedy"),
        ("mpd.csv", "mdp.csv"),
        ("Taxi-v9", "Taxi-v4"),
        ("Gridworld", "ttsa/Gridworld-v0"),
        ("qlearning", "q-learning"),
        ("sed", "seed"),
    ],
)
def test_a_slip_gets_a_hint(typed, meant):
    assert suggestion(typed, ["other", meant]) == f"Did you mean {meant!r}?"


@pytest.mark.parametrize(
    ("typed", "other"),
    [
        ("creator", "reward"),
        ("date", "state"),
        ("duration", "action"),
        ("theta_noise", "theta_steps"),
        ("ttsa/Maze-v0", "ttsa/LQR-v0"),
        ("my_lake.csv", "my_taxi.csv"),
        ("episodes", "epsilon"),
        ("", "seed"),
    ],
)
def test_another_word_gets_none(typed, other):
    assert suggestion(typed, [other]) == f"Choose from: {other}."
