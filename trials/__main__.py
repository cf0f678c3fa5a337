"""Run the trials of a range of seeds, print a table of them, and write the case of each that is not right."""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import tomli_w

from trials.judging import RIGHT, VERDICTS, WRONG, Outcome, judged_within, problem_of


def table(outcomes: list[Outcome]) -> str:
    """Return the counts by kind, in Markdown."""
    lines = [
        f"| Kind | {' | '.join(map(str.capitalize, VERDICTS))} | Worst error if right | Median seconds |"
    ]
    lines.append("|---" * (len(VERDICTS) + 3) + "|")
    for kind in [*sorted({outcome.kind for outcome in outcomes}), "all"]:
        own = [outcome for outcome in outcomes if kind in (outcome.kind, "all")]
        counts = Counter(outcome.verdict for outcome in own)
        worst = max((outcome.error for outcome in own if outcome.verdict == RIGHT), default=np.nan)
        seconds = np.median([outcome.seconds for outcome in own])
        cells = [kind, *(str(counts[verdict]) for verdict in VERDICTS), f"{worst:.2%}", f"{seconds:.1f}"]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m trials", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=2, help="runs at one time, each on one core")
    parser.add_argument("--seconds", type=float, default=60, help="after which a run counts as failed")
    parser.add_argument("--out", type=Path, default=Path("results/trials"))
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    arguments.out.mkdir(parents=True, exist_ok=True)
    outcomes = []
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        for outcome in pool.map(judged_within, [arguments.seconds] * len(seeds), seeds):
            outcomes.append(outcome)
            line = f"{outcome.seed}, {outcome.kind}: {outcome.verdict} in {outcome.seconds:.1f} s; error "
            line += f"{outcome.error:.2%}, estimate {outcome.estimate:.2%}; {outcome.remark}"
            print(line, flush=True)
            if outcome.verdict != RIGHT:
                tables = {"title": line} | problem_of(outcome.seed).tables
                (arguments.out / f"{outcome.seed}.toml").write_text(tomli_w.dumps(tables))
    print(table(outcomes))
    sys.exit(any(outcome.verdict == WRONG for outcome in outcomes))


if __name__ == "__main__":
    main()
