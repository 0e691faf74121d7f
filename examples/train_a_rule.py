"""States a rule, trains it on the simulator, and sets it beside Bellman's optimum for Dickson and Waters' portfolio."""

import jax.numpy as jnp

import ruinjax as rj

model = rj.CramerLundberg(rate=100, claims=rj.Exponential(mean=1), premium=110)
price = rj.ExpectedValue(loading=0.2)


def by_surplus_and_term(t, surplus, p):
    """The floor keeps the cover affordable."""
    return rj.Action(retention=0.5 + jnp.exp(p["level"] + p["surplus"] * (surplus - 23) / 23 + p["time"] * t / 10))


rule = rj.Rule(by_surplus_and_term, review=1, price=price, parameters={"level": 0.8, "surplus": 0.5, "time": -0.5})
problem = rj.RuinProbability(model, u=23, horizon=10, reinsurance=rule, checked_every=1)
trained = rj.optimize(problem, over="reinsurance.parameters", steps=100)

treaties = rj.Treaties(retention=rj.Between(0.5, 10), price=price)
optimum = rj.solve(rj.MinimalRuin(model, 23, treaties, review=1, horizon=10, checked_every=1))

print(f"as first stated:  {rj.solve(problem).value:.5f}")
print(f"trained:          {rj.solve(trained.problem).value:.5f}, with {trained.problem.reinsurance.parameters}")
print(f"Bellman optimum:  {optimum.value:.5f}\n")
print(rj.cross_validate(trained.problem))
