"""The model of Pan, McCormick & Fosdick's Table 2, on every pair of relations.

Usage: python examples/air_traffic.py [FOLDER]

FOLDER holds the 2016 passenger tables (docs/example-data.md). Without it, the routes in bokeh-sampledata are used.
"""

import sys
import time
import warnings

import pseudolik


def main(folder: str | None) -> None:
    air = pseudolik.load_air_traffic(folder)
    print(f"Data: {air.description}.\n")
    network = air.network()
    # The table repeats each warning.
    warnings.simplefilter("ignore", pseudolik.PseudolikWarning)
    fits = {}
    for name, blocks in (("Exchangeable", 1), ("Two blocks", 2)):
        started = time.perf_counter()
        fits[name] = fit = pseudolik.tobit(air.formula, network, blocks=blocks)
        print(f"{name}: {fit.sublikelihoods['pairs'].sum():,} pairs in {time.perf_counter() - started:.0f} s")
    print()
    print(pseudolik.compare(fits, show="interval", labels=air.labels))


if __name__ == "__main__":
    try:
        main(sys.argv[1] if len(sys.argv) > 1 else None)
    except pseudolik.errors.PseudolikError as error:
        sys.exit(str(error))
