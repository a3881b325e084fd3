"""Run a command, then print its wall seconds and its peak resident bytes.

    python meter.py HEAP_BYTES COMMAND ...

A process inherits its parent's peak memory, so the parent has to be this small. HEAP_BYTES caps
the command's heap (RLIMIT_DATA), unless it is 0.
"""

import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    if heap := int(sys.argv[1]):
        resource.setrlimit(resource.RLIMIT_DATA, (heap, heap))
    started = time.perf_counter()
    code = subprocess.call(sys.argv[2:], stdout=subprocess.DEVNULL)
    seconds = time.perf_counter() - started
    unit = 1 if sys.platform == "darwin" else 1024
    print(seconds, unit * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
    sys.exit(code)
