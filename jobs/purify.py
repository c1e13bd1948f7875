"""`ray job submit … -- python -m jobs.purify` takes the arguments of `mendata purify`."""

import sys

from mendata_ray.cli import main

if __name__ == "__main__":
    sys.exit(main(["purify", *sys.argv[1:]]))
