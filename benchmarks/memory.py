"""Does the memory of one process level off over fits of ever new shapes?

python -m benchmarks.memory [--fits 100]
"""

import argparse
import resource
import warnings

from benchmarks.common import hardware, markdown
from benchmarks.fit_costs import timed_fit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=100)
    peaks = {}
    warnings.simplefilter("ignore")
    for count in range(1, parser.parse_args().fits + 1):
        timed_fit(60 + 3 * count, 2 + count % 4, 40 + 8 * (count % 5), count)
        if count % 10 == 0:
            peaks[str(count)] = f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f}"
            print(count, peaks[str(count)], flush=True)
    print(f"{hardware()}\n\n{markdown([{'Fits': 'Peak GB'} | peaks])}")


if __name__ == "__main__":
    main()
