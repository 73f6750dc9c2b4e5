"""A gravity equation with its zeros, on the 1990 data of Santos Silva & Tenreyro (2006).

Usage: python examples/trade.py TRADE_CSV

docs/example-data.md says where the file comes from.
"""

import math
import sys
import warnings

import pseudolik

COVARIATES = (
    "lypex + lypim + lyex + lyim + ldist + border + comlang + colony"
    " + landl_ex + landl_im + lremot_ex + lremot_im + comfrt_wto + open_wto"
)
THRESHOLD = 159


def main(path: str) -> None:
    network = pseudolik.Network.from_edges(path, "exporter", "importer")
    formula, left = f"log({THRESHOLD} + trade) ~ {COVARIATES}", math.log(THRESHOLD)
    warnings.simplefilter("ignore", pseudolik.PseudolikWarning)
    fits = {
        "Ordinary Tobit": pseudolik.tobit(formula, network, left=left, method="pooled", cov_type="independent"),
        "Two blocks": pseudolik.tobit(formula, network, left=left, method="joint", blocks=2),
    }
    print(pseudolik.compare(fits))
    print("\nEffects on the probability of any trade")
    print(fits["Two blocks"].marginal_effects(["ldist", "comlang", "colony"], kind="probability").round(3))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
