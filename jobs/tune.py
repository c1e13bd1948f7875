"""`ray job submit … -- python -m jobs.tune` takes the arguments of `mendata tune`."""

import sys

from mendata_ray.cli import main

if __name__ == "__main__":
    sys.exit(main(["tune", *sys.argv[1:]]))
