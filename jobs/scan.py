"""`ray job submit … -- python -m jobs.scan` takes the arguments of `mendata scan`."""

import sys

from mendata_ray.cli import main

if __name__ == "__main__":
    sys.exit(main(["scan", *sys.argv[1:]]))
