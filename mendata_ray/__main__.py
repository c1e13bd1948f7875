import sys

from mendata_ray.cli import main

sys.exit(main())
