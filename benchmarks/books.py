"""A large portfolio, and how its time grows with the lines and the years."""

import resource
from functools import partial

from timing import timed

import ruinjax as rj


def portfolio(count):
    def line(index):
        claims = rj.LogNormal(mean=1 + index % 5, sd=4 + index % 7) if index % 2 else rj.Lomax(2.5 + index % 3, 3)
        cover = rj.Layer(50, 200, price=rj.ExpectedValue(0.3))
        return rj.Line(1e6 / 20, claims, reinsurance=cover, dispersion=0.05, inflation=0.002 * (index % 4))

    return rj.Portfolio({f"line {index}": line(index) for index in range(count)}, loading=0.04, shock=0.02)


if __name__ == "__main__":
    for count, years in ((20, 10), (10, 10), (20, 5)):
        capital = rj.RequiredCapital(portfolio(count), 0.005, years, checked_every=1)
        for problem in (capital, capital.ruin_from(1e5))[: 1 + (count * years == 200)]:
            result, seconds, first = timed(partial(rj.solve, problem), 1)
            print(
                (
                    f"{count} lines, {years:2} years: {problem.quantity:20} {seconds:5.1f} s, first {first:4.1f} "
                    f"s more  {result!r}"
                ),
                flush=True,
            )
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MB")
