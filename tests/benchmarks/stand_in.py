"""`mendata`, on a Ray that declares a GPU, for which a wait of BATCH_SECONDS stands in.

Ends after the scan, and prints the shares of it for which the device and the cores were busy.
"""

import json
import os
import sys
import time

import numpy as np
import psutil
import ray

from mendata_ray import cli
from mendata_ray.engine import ray_team
from mendata_ray.engine.phases import census


class StandIn(ray_team.Worker):
    busy = 0.0

    def ready(self):
        return "cuda" if self.index >= 0 else "cpu"

    def features(self, groups, module):
        seconds, count = float(os.environ["BATCH_SECONDS"]), sum(len(own[0]) for own in groups)
        time.sleep(seconds)
        self.busy += seconds
        return np.ones((count, self.job.layout.palette.stop), np.float32)

    def seconds(self):
        return self.busy


class Measured(Exception):
    pass


def measured(plan, own, *others):
    start = time.perf_counter()
    psutil.cpu_percent()
    scan(plan, own, *others)
    cores, seconds = psutil.cpu_percent() / 100, time.perf_counter() - start
    raise Measured({"device": own.ask_workers(StandIn.seconds)[0] / seconds, "cores": cores})


ray_team.Worker, start_ray, scan, census._scan = StandIn, ray.init, census._scan, measured
ray.init = lambda *arguments, **options: start_ray(*arguments, num_gpus=1, **options)
try:
    sys.exit(cli.main())
except Measured as result:
    print(json.dumps(result.args[0]))
