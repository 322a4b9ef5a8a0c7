"""Run by test_dry_run in a fresh process: prints a fit's estimated and peak memory as JSON."""

import json
import re
import sys
from pathlib import Path


def peak():
    return 1024 * int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1])


if __name__ == "__main__":
    from bigemu.cli import build_parser
    from bigemu.cli.commands import fit
    from bigemu.runtime.cluster import connect

    workers, *words = sys.argv[1:]
    parser = build_parser()
    with connect(workers=int(workers) or None) as client:
        estimated = fit.run(parser.parse_args([*words, "--dry-run"])).facts
        fit.run(parser.parse_args(words))
        found = {"client": (estimated["client_memory_bytes"], peak())}
        if client:
            found["worker"] = estimated["worker_memory_bytes"], max(client.run(peak).values())
    print(json.dumps(found))
