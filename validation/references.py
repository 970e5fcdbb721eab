"""Fit published studies over several seeds, from starts 3 times too high and too low.

    python validation/references.py [--seeds 5] [--studies warfarin toenail] [--data FOLDER]

It prints a Markdown table, and fails if any fit misses its reference or has not converged.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from reference_studies import DATA, REFERENCES, Reference

import jaxnlme as nlme


def row(name: str, reference: Reference, folder: Path, seeds: int) -> tuple[str, bool]:
    data = reference.data(folder)
    results = [
        nlme.fit(reference.start(factor), data, seed=seed, progress=False)
        for seed in range(seeds)
        for factor in (3, 1 / 3)
    ]
    deviances = [-2 * result.log_likelihood.total for result in results]
    passed = sum(result.converged and reference.miss(result) <= 1 for result in results)
    if reference.deviance is None:
        found = np.array([[r.model.theta[name] for name in reference.typical] for r in results])
        worst = np.abs(found / [value for value, _ in reference.typical.values()] - 1).max()
        wanted = f"typical values: at most {worst:.1%} off"
    else:
        wanted = f"{reference.deviance:.2f}"
    cells = [
        name,
        f"{wanted} ({reference.source})",
        f"{min(deviances):.2f} to {max(deviances):.2f}",
    ]
    return f"| {' | '.join(cells)} | {passed} of {len(results)} |", passed == len(results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--studies", nargs="+", choices=REFERENCES, default=list(REFERENCES))
    parser.add_argument("--data", type=Path, default=DATA)
    arguments = parser.parse_args()
    if not arguments.data.is_dir():
        parser.error(f"The reference data are not in {arguments.data}.")
    warnings.simplefilter("ignore", nlme.DataWarning)
    print("| Study | Reference | Our -2LL | Passed |\n|---|---|---|---|")
    failed = False
    for name in arguments.studies:
        started = time.process_time()
        line, passed = row(name, REFERENCES[name], arguments.data, arguments.seeds)
        print(line, flush=True)
        print(f"{time.process_time() - started:.0f} CPU seconds", file=sys.stderr)
        failed |= not passed
    sys.exit(failed)


if __name__ == "__main__":
    main()
