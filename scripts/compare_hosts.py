"""Compare the summary of a run on two hosts with that of one rank. `make check-hosts` calls it."""

import json
import sys
from pathlib import Path

TOLERANCE = 1e-10  # relative; the ranks only change the order of sums
LEAST_BYTES = 1_000_000  # With fewer on the wire, the ranks have talked through shared memory.


def main(one_path: str, two_path: str, received: str) -> None:
    one, two = (json.loads(Path(path).read_text()) for path in (one_path, two_path))
    difference = max(
        abs(two["species"][name][key] / statistics[key] - 1)
        for name, statistics in one["species"].items()
        for key in ("min", "max", "mean", "l2")
    )
    print(f"{two['ranks']} ranks differ from one by {difference:.1e}; the second host got {received} bytes.")
    if not (two["ranks"] == 2 and difference < TOLERANCE and int(received) > LEAST_BYTES):
        sys.exit("The run on two hosts does not equal the run on one rank, or did not cross the network.")


if __name__ == "__main__":
    main(*sys.argv[1:])
