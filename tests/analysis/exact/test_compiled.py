"""The toolkit's own loops fall back to the interpreter without a word, which only slows them."""

import gymnasium

import ttsa_rl
from ttsa_rl.jit.kernel import Kernel, Mode


def test_every_loop_of_a_large_training_and_a_prediction_compiles(monkeypatch):
    kernels, prepare = [], Kernel.prepare
    monkeypatch.setattr(
        Kernel, "prepare", lambda k, *given: (kernels.append(k), prepare(k, *given))
    )
    ttsa_rl.train(
        ttsa_rl.ActorCritic(gymnasium.make("ttsa/Garnet-v0", n_states=200)), steps=200_000
    )
    agent = ttsa_rl.ActorCritic("ttsa/Garnet-v0", preset="textbook")
    ttsa_rl.sweep(agent, steps=10, replicas=0, predict=True)
    assert (
        len(set(kernels)) >= 4
        and {k.reason for k in kernels if k.mode is Mode.INTERPRETED} == set()
    )
