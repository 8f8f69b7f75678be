"""One contestant on one table, in a process of its own.

The process prints a line when it is ready. For each line of input it then does the work, and prints
its figures as JSON.
"""

import json
import sys
import tempfile
import threading
import time
from pathlib import Path

import psutil

from benchmarks import contestants, level_contestants, tables


def watch_memory(peaks):
    """Peak resident bytes of this process, of the JVM, and of the largest Python worker."""
    me = psutil.Process()
    while True:
        for process in [me, *me.children(recursive=True)]:
            try:
                role = (
                    "driver" if process == me else "jvm" if process.name() == "java" else "worker"
                )
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak = 1024 * int(status.partition("VmHWM:")[2].split()[0])
            except (psutil.Error, OSError, IndexError):
                continue
            peaks[role] = max(peaks.get(role, 0), peak)
        time.sleep(0.5)


def main(name, path):
    peaks = {}
    threading.Thread(target=watch_memory, args=[peaks], daemon=True).start()
    with tempfile.TemporaryDirectory(dir=tables.ROOT) as scratch:
        work = (vars(level_contestants) | vars(contestants))[name](path, Path(scratch))
        print(json.dumps({}), flush=True)
        for _ in sys.stdin:
            start = time.perf_counter()
            own = work()
            seconds = own if isinstance(own, float) else time.perf_counter() - start
            time.sleep(0.6)  # for `watch_memory`
            figures = own.keys() & {"error", "scans"} if isinstance(own, dict) else ()
            more = {figure: own[figure] for figure in figures}
            print(json.dumps({"seconds": seconds, **peaks, **more}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
