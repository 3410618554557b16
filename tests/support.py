"""Problems and helpers that several test files share."""

import hashlib
import json
import re
import shlex
from pathlib import Path

import gymnasium
import numpy as np
from click.testing import CliRunner

import ttsa_rl
from ttsa_envs import ArrayEnv, TableEnv
from ttsa_rl.cli import main

FIXTURES = Path(__file__).parent / "fixtures"
# By quadrature of the paper's integrals, and by summing autocovariances.
LINEAR = json.loads((FIXTURES / "linear.json").read_text())
STICKY = json.loads((FIXTURES / "sticky_chain.json").read_text())
SNIPPET = re.compile(r"(?:<!-- ([^\n]*) -->\n)?```(python|sh|text)\n(.*?)```", re.S)


def snippets(page):
    return [
        found
        for found in SNIPPET.findall(page.read_text(encoding="utf-8"))
        if found[0] != "not run" and (found[1] != "text" or found[0])
    ]


def run_snippets(page):
    scope = {"__name__": "__main__"}
    for marker, language, code in snippets(page):
        if marker.startswith("file: "):
            Path(marker.removeprefix("file: ")).write_text(code)
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
        if language != "sh":
            continue
        for program, *arguments in map(shlex.split, code.splitlines()):
            done = CliRunner().invoke(main, arguments)
            assert program == "ttsa-rl" and done.exit_code == 0, done.output


def sticky(algorithm=ttsa_rl.TDC, **settings):
    given = STICKY["given"]
    env = ArrayEnv([given["T"]], given["reward"])
    return algorithm(env, **{"features": given["phi"], "discount": given["discount"]} | settings)


def within_error(samples, expected, sigmas=4.5):
    """Whether each mean over the first axis is within Monte Carlo error of what is expected."""
    samples = np.asarray(samples, dtype=float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    return bool(np.all(np.abs(samples.mean(axis=0) - expected) <= sigmas * error + 1e-12))


def products(samples):
    return samples[:, :, None] * samples[:, None, :]


def relative_error(estimate, truth):
    return np.linalg.norm(np.subtract(estimate, truth)) / np.linalg.norm(truth)


def edit_manifest(folder, change):
    """With a checksum that fits, so that it is the change itself that must be noticed."""
    manifest = json.loads((folder / "run.json").read_text())
    manifest.pop("checksum", None)
    change(manifest)
    manifest["checksum"] = hashlib.sha256(json.dumps(manifest).encode()).hexdigest()
    (folder / "run.json").write_text(json.dumps(manifest))


def same_run(a, b):
    names = ("theta", "mu", "theta_average", "mu_average")
    return a.steps == b.steps and all(np.array_equal(getattr(a, k), getattr(b, k)) for k in names)


def table_env(rows, start=0, time_limit=None):
    env = TableEnv(rows, start)
    return gymnasium.wrappers.TimeLimit(env, time_limit) if time_limit else env


class Bandit(gymnasium.Env):
    """One state, two actions, standard normal rewards and no table."""

    observation_space, action_space = gymnasium.spaces.Discrete(1), gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, self.np_random.normal(), True, False, {}


class Scalar(ttsa_rl.Problem):
    """θ* = μ* = 1, with Q = [[-pull, 1], [0, -1]] and unit noise on both."""

    theta0, mu0 = 0.0, 0.0
    pull = 2.0

    def sample(self, rng):
        return rng.normal(), rng.normal()

    def update(self, theta, mu, sample):
        return self.pull * (1 - theta) + (mu - 1) + sample[0], 1 - mu + sample[1]

    def solution(self):
        return 1.0, 1.0

    def linearization(self):
        return ttsa_rl.Linearization([[-self.pull, 1], [0, -1]], np.eye(2), 1)


class Shown(gymnasium.Env):
    """Episodes of one step. It shows what `draw` gives, and pays `pay(observation, action)`."""

    def __init__(self, observation_space, action_space, draw, pay):
        self.observation_space, self.action_space = observation_space, action_space
        self.draw, self.pay = draw, pay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shown = self.draw(self.np_random)
        return self.shown, {}

    def step(self, action):
        assert self.action_space.contains(action)
        return self.shown, float(self.pay(self.shown, action)), True, False, {}


def above_500(space):
    """Action 1 is right for counts from 500 on, and they are below 1,000."""
    return Shown(
        space,
        gymnasium.spaces.Discrete(2),
        lambda rng: rng.integers(1000, size=2).astype(space.dtype),
        lambda counts, action: action == (counts[0] >= 500),
    )


THREE = json.loads((FIXTURES / "three_scales.json").read_text())


class Three(ttsa_rl.Problem):
    """The linear system of three_scales.json. Its first two blocks go by other names."""

    theta0, mu0, price0 = (1.0, 1.0), 1.0, 1.0
    Q, root = np.array(THREE["Q"]), np.linalg.cholesky(THREE["Gamma"])

    def sample(self, rng):
        return rng.normal(), rng.normal(), rng.normal(), rng.normal()

    def row(self, i, z, noise):
        total = 0.0
        for j in range(4):
            total += self.Q[i, j] * z[j] + self.root[i, j] * noise[j]
        return total

    def update(self, w, v, price, noise):
        z = w[0], w[1], v, price
        first = self.row(0, z, noise), self.row(1, z, noise)
        return first, self.row(2, z, noise), self.row(3, z, noise)

    def solution(self):
        return (0, 0), 0, 0

    def linearization(self):
        return ttsa_rl.Linearization(self.Q, THREE["Gamma"], THREE["blocks"])


def needed_by(algorithm, states=5):
    """The settings that have no default. Action 0 costs 1."""
    return {"cost": [[1, 0, 0]] * states, "budget": 0.2} if algorithm.has_budget else {}
