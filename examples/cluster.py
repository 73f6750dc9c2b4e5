"""Run one `pseudolik` command on the devices of several machines. Start it once on each, with the same data.

Usage: python examples/cluster.py HOST:PORT PROCESSES RANK fit EDGES --formula ...

HOST is the machine of rank 0. Every process prints the same result.
"""

import sys

import jax

from pseudolik.cli import main

if __name__ == "__main__":
    if len(sys.argv) < 5:
        sys.exit(__doc__)
    address, processes, rank, *command = sys.argv[1:]
    jax.distributed.initialize(
        address, int(processes), int(rank), cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    sys.exit(main([*command, "--device", "all"]))
