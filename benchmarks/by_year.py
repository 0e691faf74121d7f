"""The best of a menu for five lines: the first call, and how the warm time grows with the options and the years."""

from timing import startup, timed

import ruinjax as rj


def problem(options, years):
    lines = {f"line {i}": rj.Line(10 + 5 * i, rj.Lomax(2.5 + 0.3 * i, 20), dispersion=0.1) for i in range(5)}
    layers = {f"layer {k}": rj.Layer(30 + 15 * k, 1000, price=rj.ExpectedValue(0.4)) for k in range(options - 2)}
    menu = rj.Menu({"none": None, "stop loss": rj.StopLoss(1200, 500, price=rj.Quote(15)), **layers})
    return rj.MinimalRuin(rj.Portfolio(lines, loading=0.15), 200, menu, 1, years, 1)


unit = startup()
for options, years in ((8, 10), (32, 10), (8, 40)):
    found, warm, compiling = timed(lambda: rj.solve(problem(options, years)), 2)  # noqa: B023
    print(
        f"{options} options, {years} years: first {(warm + compiling) / unit:.1f} J, warm {warm:.2f} s, {found.status}"
    )
