"""The forecast of two ranks' step, made on one rank, against that step. Run nothing else meanwhile.

Usage: forecast.py [RUNS]. Each run of the three shares takes about fifteen seconds.
"""

import sys

import harness  # noqa: F401  (sets the threads and the path)
from timers import alternately, launched

from hoadi_petsc.studies.scaling import BANDWIDTH, LATENCY, forecast

SHARES = {"140x70": 300, "446x222": 100, "1413x706": 30}  # with the steps to time


def main(runs: str = "5") -> None:
    for share, steps in SHARES.items():
        arguments = ["scale", "--measure", "--mode=weak", f"--grid={share}", f"--steps={steps}"]

        def foretold(arguments: list[str] = arguments) -> float:
            rows = forecast(launched(1, arguments), LATENCY, BANDWIDTH)
            return next(row["seconds"]["step"] for row in rows if (row["mode"], row["ranks"]) == ("weak", 2))

        told, real = alternately(foretold, lambda a=arguments: launched(2, a)["seconds"]["step"], runs=int(runs))
        print(f"share {share}: the forecast is {told / real:.2f} times the {1e3 * real:.3f} ms (target 0.8 to 1.2)")


if __name__ == "__main__":
    main(*sys.argv[1:])
