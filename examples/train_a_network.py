"""Trains an equinox network by a plain optax loop on simulated gradients, and sets it beside Bellman's optimum."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import ruinjax as rj

STEPS, PATHS = 150, 2048
model = rj.CramerLundberg(rate=20, claims=rj.Exponential(mean=1), premium=24)
price = rj.ExpectedValue(loading=0.3)


def retention_by(t, surplus, network):
    """The floor keeps the cover affordable."""
    return rj.Action(retention=0.3 + 3 * jax.nn.softplus(network(jnp.array([t / 4, surplus / 8 - 1]))))


def problem(network):
    rule = rj.Rule(retention_by, review=1, price=price, parameters=network)
    return rj.RuinProbability(model, u=6, horizon=4, reinsurance=rule, checked_every=1)


def ruin(network, key):
    return rj.solve(problem(network), rj.MonteCarlo(PATHS, key=key)).value


@eqx.filter_jit
def improved(network, state, key):
    updates, state = optimizer.update(eqx.filter_grad(ruin)(network, key), state)
    return eqx.apply_updates(network, updates), state


with jax.enable_x64(True):
    first = network = eqx.nn.MLP(2, "scalar", 16, 1, activation=jnp.tanh, key=jax.random.key(0))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))
    state = optimizer.init(eqx.filter(network, eqx.is_array))
    for key in jax.random.split(jax.random.key(1), STEPS):
        network, state = improved(network, state, key)

    treaties = rj.Treaties(retention=rj.Between(0.3, 10), price=price)
    optimum = rj.solve(rj.MinimalRuin(model, 6, treaties, review=1, horizon=4, checked_every=1))
    print(f"untrained:        {rj.solve(problem(first)).value:.5f}")
    print(f"trained:          {rj.solve(problem(network)).value:.5f}")
    print(f"Bellman optimum:  {optimum.value:.5f}\n")
    print(rj.cross_validate(problem(network)))
