"""Look for slow or broken mixtures of features: python -m tests.benchmarks.corners [SEED ...]."""

import argparse
import signal
import time
import traceback
import warnings
from collections import Counter

import numpy as np

import causalmed as cm
from tests.benchmarks.mixtures import draft_of, kind_of

# In seconds of processor time.
SLOW, LONGEST = 3, 20


class Stopped(BaseException):
    """Not an Exception, so that nothing in an analysis catches it."""


def stop(*_):
    raise Stopped


def attempt(seed, **options):
    """What became of this seed's study, the processor time that it took, and any message."""
    draft, start = draft_of(kind_of(seed), seed), time.process_time()
    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, LONGEST)
    try:
        result = draft.estimate(**options)
        if not np.isfinite(result.table[["estimate", "std_error"]]).all(axis=None):
            verdict, message = "not finite", ""
        else:
            verdict, message = "warned" if result.warnings else "fine", " | ".join(result.warnings)
    except Stopped:
        verdict, message = "stopped", ""
    except cm.CausalMedError as error:
        verdict, message = "refused", str(error)
    except Exception:
        verdict, message = "crashed", traceback.format_exc(-2)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return verdict, time.process_time() - start, message


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.corners", description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, help="the studies to run; by default 0 to 199")
    parser.add_argument("--no-checks", action="store_true", help="time the estimates without the model checks")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    attempt(0, checks=False)  # The first call also pays for imports.
    verdicts, times = Counter(), []
    for seed in arguments.seeds or range(200):
        verdict, seconds, message = attempt(seed, checks=not arguments.no_checks)
        verdicts[verdict] += 1
        times += [] if verdict in ("refused", "crashed") else [seconds]
        if verdict != "fine" or seconds > SLOW or arguments.seeds:
            print(f"{seed}: {verdict} in {seconds:.1f} s: {kind_of(seed)}\n    {message}".strip(), flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()))
    if times:
        print(f"Median {np.median(times):.2f} s of processor time; {np.sum(np.greater(times, SLOW))} over {SLOW} s.")


if __name__ == "__main__":
    main()
