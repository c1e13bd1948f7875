"""Machines of their own on this one: each has its own network, processes, home and TMPDIR.

They are joined by a bridge that has no route out. Run as a program, this is the object store on it.
"""

import os
import re
import secrets
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from helpers import ROOT, SECRET, wait_for

NETWORK = "10.77.0"
STORE = {"endpoint_url": f"http://{NETWORK}.1:9000", "key": "tester", "secret": SECRET}
APART = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
# Ray asks cloud metadata addresses where it is, unless the home has this file.
DISKS = """
mount -t tmpfs disk /mnt && mount -t tmpfs memory /dev/shm && mkdir /mnt/tmp /mnt/home &&
echo {} >/mnt/home/ray_bootstrap_config.yaml && ip link set lo up
"""


def obstacle():
    """Why there can be no such hosts here, if so."""
    trial = f"{DISKS.strip()} && ip link add name one type bridge && ip link add type veth"
    try:
        done = subprocess.run([*APART, "sh", "-c", trial], capture_output=True, text=True)
    except OSError as error:
        return str(error)
    return done.stderr.strip() if done.returncode else None


class Host:
    def __init__(self, number, environment, hidden=()):
        self.number, self.address, self.environment = number, f"{NETWORK}.{number}", environment
        hiding = "".join(f" && mount -t tmpfs hidden '{folder}'" for folder in hidden)
        boot = f"{DISKS.strip()}{hiding} && echo up && exec sleep infinity"
        self.power = subprocess.Popen([*APART, "sh", "-c", boot], stdout=subprocess.PIPE)
        assert self.power.stdout.readline() == b"up\n"
        self.pid = Path(f"/proc/{self.power.pid}/task/{self.power.pid}/children").read_text()

    def start(self, *command, variables=None, **options):
        entering = ["nsenter", "--net", "--mount", "--pid", f"--target={int(self.pid)}"]
        words = [*entering, f"--wd={ROOT}", *map(str, command)]
        return subprocess.Popen(words, env=self.environment | (variables or {}), **options)

    def run(self, *command, **options):
        options |= {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with self.start(*command, **options) as process:
            output = process.communicate()[0]
        assert process.returncode == 0, output
        return output

    def kill(self):
        """Every process of it ends at once, as in a power cut."""
        self.power.kill()
        self.power.wait()
        self.power.stdout.close()


class Hosts(ExitStack):
    """Only the head has the models, and the keys to the store."""

    def __init__(self, folder, models):
        super().__init__()
        self.folder, self.models, self.everyone = folder, models, []
        self.environment = {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "PYTHONPATH": str(ROOT / "tests"),
            "HOME": "/mnt/home",
            "TMPDIR": "/mnt/tmp",
            "AWS_EC2_METADATA_DISABLED": "true",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            # Ray otherwise takes half a minute to call a node dead.
            "RAY_health_check_period_ms": "1000",
            "RAY_health_check_timeout_ms": "3000",
            "RAY_health_check_failure_threshold": "3",
        }

    def boot(self):
        self.switch = self._booted(Host(1, self.environment))
        bridge = "ip link add name lan type bridge && ip link set lan up"
        self.switch.run("sh", "-c", f"{bridge} && ip address add {NETWORK}.1/24 dev lan")
        self.switch.start(sys.executable, __file__, self.folder, stderr=subprocess.DEVNULL)
        keys = {"AWS_ACCESS_KEY_ID": STORE["key"], "AWS_SECRET_ACCESS_KEY": STORE["secret"]}
        keys |= {"AWS_ENDPOINT_URL": STORE["endpoint_url"], "HF_HUB_CACHE": self.models}
        self.head = self._joined(self.environment | keys)
        self._start_ray(self.head, "--head", "--num-cpus=0")
        wait_for((self.folder / "serving").exists)

    def add_worker(self):
        worker = self._joined(self.environment, hidden=[self.models])
        self._start_ray(worker, f"--address={self.head.address}:6379", "--num-cpus=1")
        return worker

    def _booted(self, host):
        self.callback(host.kill)
        self.everyone.append(host)
        return host

    def _joined(self, environment, hidden=()):
        host = self._booted(Host(len(self.everyone) + 1, environment, hidden))
        # Made on the host's side: from the switch's processes, the host's cannot be named.
        cable = f"ip link add name eth0 type veth peer name port{host.number}"
        inside = ["nsenter", "--net", f"--target={int(host.pid)}", "sh", "-c"]
        subprocess.run([*inside, f"{cable} netns {int(self.switch.pid)}"], check=True)
        self.switch.run("ip", "link", "set", f"port{host.number}", "master", "lan", "up")
        host.run("sh", "-c", f"ip address add {host.address}/24 dev eth0 && ip link set eth0 up")
        return host

    @staticmethod
    def _start_ray(host, *options):
        small = "--object-store-memory=500000000"
        host.run("ray", "start", f"--node-ip-address={host.address}", small, *options)

    def cut_off(self, host):
        self.switch.run("ip", "link", "set", f"port{host.number}", "down")

    def with_store(self, statement):
        program = f"import fsspec; store = fsspec.filesystem('s3', **{STORE}); {statement}"
        self.switch.run(sys.executable, "-c", program)

    def trap(self, request):
        """The store never answers the next worker whose request matches."""
        (self.folder / "caught").unlink(missing_ok=True)
        (self.folder / "next").write_text(request)
        (self.folder / "next").rename(self.folder / "trap")

    def caught(self):
        caught = self.folder / "caught"
        address = caught.exists() and caught.read_text()
        return next((host for host in self.everyone if host.address == address), None)


def serve(folder):
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    store = DomainDispatcherApplication(create_backend_app)

    def answer(request, respond):
        is_worker = int(request["REMOTE_ADDR"].rpartition(".")[2]) > 2
        asked = f"{request['REQUEST_METHOD']} {request['PATH_INFO']}"
        try:
            if is_worker and re.match((folder / "trap").read_text(), asked):
                (folder / "trap").unlink()
                (folder / "caught").write_text(request["REMOTE_ADDR"])
                time.sleep(3600)
        except FileNotFoundError:
            pass
        return store(request, respond)

    server = make_server(f"{NETWORK}.1", 9000, answer, threaded=True)
    (folder / "serving").touch()
    server.serve_forever()


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
