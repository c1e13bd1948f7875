"""`ray job submit … -- python -m jobs.evaluate` takes the arguments of `mendata evaluate`."""

import sys

from mendata_ray.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
