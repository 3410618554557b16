import json
import tracemalloc

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import ttsa_rl
from ttsa_rl import InputError, RunWarning, read_mdp
from ttsa_rl.cli import main
from ttsa_rl.mdp.files import contents, numbers, reading

HEADER = "state,action,next state,probability,reward\n"
MACHINE = HEADER + (
    "working,run,working,0.75,1250.5\n"
    "working,run,broken,0.25,0\n"
    "broken,wait,broken,1,0\n"
    "broken,repair,working,1,-2\n"
)
# At discount 1/2: W = 0.75 · 1250.5 + (0.75 W + 0.25 B) / 2, and B = -2 + W / 2.
WORKING = (0.75 * 1250.5 - 0.25) / (1 - 0.375 - 0.0625)
VALUES = [-2 + WORKING / 2, WORKING]


def reordered(text):
    return "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines())


SPELLINGS = {
    "clean": MACHINE,
    "byte-order mark": MACHINE.encode("utf-8-sig"),
    "utf-16": MACHINE.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": MACHINE.encode("utf-16-be"),
    "decimal commas": MACHINE.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
    "quoted decimal commas": MACHINE.replace("0.75", '"0,75"').replace("1250.5", '"1.250,5"'),
    "padding": MACHINE.replace(",", " \t, "),
    "spaces": MACHINE.replace("next state", "next_state").replace(",", "   "),
    "fractions": MACHINE.replace("0.75", "3 / 4").replace("0.25", "25%").replace("-", "\u2212"),
    "thousands": MACHINE.replace("1250.5", '"1,250.5"'),
    "title and gaps": "sep=,\nMy machine, by state\n,,,,\n" + MACHINE.replace("\n", "\n\n,,,,\n"),
    "order and case": reordered(MACHINE).replace("reward", "REWARD").replace("next s", "Next_S"),
    "the field's header": MACHINE.replace(
        HEADER, "idstatefrom,idaction,idstateto,probability,reward\n"
    ),
    "an index": "".join(f"{i or ''},{row},\n" for i, row in enumerate(MACHINE.splitlines())),
    "old Mac": MACHINE.replace("\n", "\r") + "# the end",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_file_gives_the_same_values_however_it_was_saved(spelling, written):
    assert ttsa_rl.optimal_values(written(SPELLINGS[spelling]), 0.5) == pytest.approx(VALUES)


def test_a_code_page_is_read_with_a_warning(written):
    with pytest.warns(RunWarning, match="Line 3 is not UTF-8"):
        env = read_mdp(written(MACHINE.replace("broken", "cassé").encode("cp1252")))
    assert list(env.P) == ["cassé", "working"]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (MACHINE.replace("0.25", "0.2"), r"line 2 \(with 3\).*sum to 0.95"),
        (MACHINE.replace("broken,1,0", "broken,2,0"), "line 4 has the probability 2"),
        (MACHINE.replace("0.25", "-0.25"), "line 3 has the probability -0.25"),
        (MACHINE.replace("-2", "two"), "line 5: the reward 'two' is not a number"),
        (MACHINE.replace("-2", "nan"), "line 5.*not a number"),
        (MACHINE.replace("-2", "inf"), "line 5 has an infinite reward"),
        (MACHINE.replace("0.25", "1/0"), "line 3.*divides by zero"),
        (MACHINE.replace("0.25", "04-Jan"), "line 3.*a date"),
        (MACHINE.replace(",-2", ""), "line 5 has no reward"),
        (MACHINE.replace("0.25", "0,25"), "line 3 has more cells"),
        (MACHINE.replace("repair,working", "repair,wroking"), "line 5 .*mean 'working'"),
        (MACHINE.replace("reward", "reward,terminl"), "line 1 .*mean 'terminal'"),
        (MACHINE.replace("reward", "reward,done").replace("-2", "-2,2"), "line 5 has '2'"),
        ("idoutcome," + HEADER + "0,0,0,0,1,1\n1,0,0,0,1,2", "idoutcome.*line 3"),
        (HEADER.replace(",", ";") + "0;0;0;1;1,250", "line 2.*decimals or thousands"),
        (HEADER + "0,0,0,1,-inf", "line 2: every action"),
        ("0,0,0,1,1", "line 1 is no header"),
        (HEADER, "no transitions"),
        ("", "empty"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_impossible_is_refused_by_its_line(content, complaint, written):
    with pytest.raises(InputError, match=f"mdp.csv: .*{complaint}"):
        read_mdp(written(content))


def test_a_file_that_is_missing_or_too_long_is_refused(written, monkeypatch):
    path = written(MACHINE)
    with pytest.raises(InputError, match=r"mean 'mdp\.csv'"):
        ttsa_rl.train(str(path.with_name("mpd.csv")))
    monkeypatch.setattr(contents, "MOST_TRANSITIONS", 3)
    with pytest.raises(InputError, match="limit of 3 transitions"):
        read_mdp(path)


def test_a_file_past_the_size_limit_is_not_read(written, monkeypatch):
    path = written(b"0" * 5_000_000)
    monkeypatch.setattr(reading, "MOST_BYTES", 2_000_000)
    tracemalloc.start()
    with pytest.raises(InputError, match="limit of 2 MB"):
        read_mdp(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000


def test_a_file_may_be_given_a_time_limit(written):
    env = read_mdp(written(MACHINE), start="broken", max_episode_steps=2)
    # Repair, and then run once.
    assert ttsa_rl.train(env, 10).optimal_return == pytest.approx(-2 + 0.75 * 1250.5)


def test_repeated_rows_stay_apart(written):
    """Their mean is 0, and the noise in TD's X is their variance."""
    path = written(HEADER + "0,0,0,1/4,3\n0,0,0,1/4,3\n0,0,0,1/2,-3")
    assert ttsa_rl.TD(path, discount=0).linearization().Gamma == pytest.approx(9)


def test_states_keep_their_own_numbers_and_terminal_ones_need_no_rows(written):
    rows = "10,5,2,1,1,no\n2,5,7,1,4,TRUE\n2,9,7,1,3,1\n"
    path = written(HEADER.replace("reward", "reward,terminal") + rows)
    assert ttsa_rl.optimal_values(path, 0.5).tolist() == [4, 0, 3]
    assert ttsa_rl.policy_values(path, [9, 5, 5], 0.5).tolist() == [3, 0, 2.5]
    assert read_mdp(path).initial_state_distrib.tolist() == [0.5, 0, 0.5]
    env = read_mdp(path, start="10")
    assert (env.reset()[0], env.step(5)[:3]) == (10, (2, 1, False))
    with pytest.raises(InputError, match="no state '1'"):
        read_mdp(path, start=1)


def test_arrays_are_read_in_either_layout(written, tmp_path):
    P = np.array([[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3])
    R = [[0, -np.inf], [0, 1], [4, 2]]
    np.savez(tmp_path / "by_action.npz", P=P, R=R)
    np.savez(tmp_path / "by_state.npz", P=P.swapaxes(0, 1), R=R, gamma=0.9)
    text = json.dumps({"P": P.tolist(), "R": R}).replace("-Infinity", '"-inf"')
    files = [*tmp_path.glob("*.npz"), written(text.encode("utf-16"), "forest.json")]
    for path in files:
        # pymdptoolbox's forest, in which waiting is always best.
        assert ttsa_rl.optimal_values(path, 0.9) == pytest.approx([26.244, 29.484, 33.484])
    assert ttsa_rl.ActorCritic(tmp_path / "by_state.npz").discount == 0.9
    with pytest.warns(RunWarning, match="as many actions as states"):
        read_mdp(written('{"P": [[[1, 0], [1, 0]], [[0, 1], [0, 1]]], "R": [0, 1]}', "a.json"))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('{"P": [[[1]]],\n"R": [1],}', "line 2"),
        ('{"P": [[[1]]]}', "no R"),
        ('{"P": [[[0.5]]], "R": [1]}', "state 0, action 0"),
        ('{"P": [[[1]]], "R": [null]}', "R must hold real numbers"),
        ('{"P": [[[1]]], "R": ["-inf"]}', "no available action"),
    ],
)
def test_impossible_arrays_are_refused(text, complaint, written):
    with pytest.raises(InputError, match=complaint):
        read_mdp(written(text, "mdp.json"))


def test_no_pickle_is_loaded(tmp_path):
    np.savez(tmp_path / "objects.npz", P=np.array([{}]), R=[0])
    with pytest.raises(InputError, match="plain arrays"):
        read_mdp(tmp_path / "objects.npz")


@settings(derandomize=True, deadline=None)
@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(".,"))
def test_any_number_is_read_back_with_either_mark(value, mark):
    assert numbers.number(repr(value).replace(".", mark), {mark}) == value


def test_a_file_is_trained_by_its_names_and_not_needed_again(written, tmp_path):
    def run(*arguments):
        done = CliRunner().invoke(main, ["train", *map(str, arguments), "--json"])
        assert done.exit_code == 0, done.output
        return json.loads(done.stdout), done.stderr

    path, out = written(MACHINE), tmp_path / "out"
    first, printed = run(path, "--start", "broken", "--discount", 0.5, "--steps", 1e5, "--out", out)
    assert first["states"] == ["broken", "working"] and "broken   repair" in printed
    path.unlink()
    again, _ = run("--resume", out, "--steps", 4e5)
    assert again["greedy_policy"] == [["repair", "run"]]
    assert again["optimal_return"] == first["optimal_return"]
    assert ttsa_rl.ActorCritic.load(out).predict("broken") == "repair"


SPACED = MACHINE.removeprefix(HEADER).replace(",", " ")
NUMBERED = "".join(f'"{k}" {row}\n' for k, row in enumerate(SPACED.splitlines(), 1))


@pytest.mark.parametrize(
    "text",
    [
        "state  action  next state  probability  reward\n" + SPACED,
        "From State Action To State Transition Probability Reward\n" + SPACED,
        "# state action next_state probability reward\n" + SPACED,
        '"state" "action" "next.state" "probability" "reward"\n' + NUMBERED,
        "state action next probability reward\n" + NUMBERED.replace('"', ""),
        MACHINE.replace("broken", "#2"),
        "# Rows hold the state, action, next state, probability and reward.\n" * 60 + MACHINE,
        MACHINE.replace("broken,wait", '# sizes, "large ones\nbroken,wait'),
        MACHINE.replace("reward", "reward,note").replace("-2", '-2,"dear,\nbut worth it"'),
        MACHINE + "# state, action, and so on, and so forth, are above\n",
    ],
)
def test_more_spellings_are_read_whole_and_without_a_word(written, text, recwarn):
    assert ttsa_rl.optimal_values(written(text), 0.5) == pytest.approx(VALUES) and not recwarn


@pytest.mark.parametrize(
    ("text", "words", "repairs"),
    [
        (
            "broken,repair,working,1,-2\n" + MACHINE.rpartition("broken,rep")[0],
            "Line 1 is above",
            True,
        ),
        (MACHINE.replace("broken,repair", "# broken,repair"), "Line 5 is skipped", False),
        (
            "note," + MACHINE.replace("\n", "\n,").replace(",broken,rep", "#12,broken,rep"),
            "Line 5 is read",
            True,
        ),
        (MACHINE.replace("broken,repair", "Broken,repair"), "'Broken' and 'broken'", False),
        (MACHINE.replace("broken,repair", "brokn,repair"), "'brokn' and 'broken'", False),
        (MACHINE.replace("wait", "Run"), "actions 'run' and 'Run'", True),
    ],
)
def test_a_row_in_doubt_is_named(written, text, words, repairs):
    with pytest.warns(RunWarning, match=words):
        assert ("repair" in read_mdp(written(text)).P["broken"]) == repairs


@pytest.mark.parametrize("ending", ["", ',"'])
def test_a_quote_may_not_swallow_a_row(written, ending):
    text = MACHINE.replace("reward", "reward,note").replace("1,0\n", '1,0,"a guess\n')
    with pytest.raises(InputError, match=r"line 4 opens a quote .* line 5"):
        read_mdp(written(text.rstrip() + ending))


def test_arrays_as_numeric_tools_write_them(tmp_path):
    given = {"terminal": [[2.0]], "start": [[0.0]], "discount": [[0.5]]}
    np.savez(tmp_path / "mdp.npz", P=np.eye(3)[[1, 2, 2]], R=-1.0, **given)
    assert ttsa_rl.optimal_values(tmp_path / "mdp.npz", 0.5)[0] == -1.5


@settings(max_examples=300)
@given(
    st.sampled_from(["csv", "json"]), st.integers(0, 200), st.text('",#\n -0e9[]{}:', max_size=4)
)
@pytest.mark.filterwarnings("ignore::ttsa_rl.RunWarning")
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, suffix, at, junk):
    arrays = '{"P": [[[0.5, 0.5], [0, 1]]], "R": [[1], [0]], "terminal": [1], "start": 0}'
    text, path = (
        MACHINE if suffix == "csv" else arrays,
        tmp_path_factory.mktemp("f") / f"m.{suffix}",
    )
    path.write_text(text[: at % len(text)] + junk + text[at % len(text) + 1 :])
    try:
        assert np.isfinite(ttsa_rl.optimal_values(path, 0.5)).all()
    except InputError as error:
        assert path.name in str(error)


def test_a_slip_in_a_row_that_begins_with_a_hash_is_no_comment(written):
    with pytest.raises(InputError, match="line 5 has no reward"):
        read_mdp(written(MACHINE.replace("broken", "#2").replace("-2", "")))
