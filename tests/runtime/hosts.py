"""Hosts that exist only for a test: each has its own name, network stack, mounts and /dev/shm.

Each is a process that holds its namespaces. Another holds the switch, which has no way out.
"""

import contextlib
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

SUBNET = "10.77.0"
_PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
_TOOLS = ("ip", "tc", "unshare", "nsenter")
# Without ssh, both launchers run: agent [options] host command.
_AGENT = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
holder=$(cat "$(dirname "$0")/$1.pid"); shift
exec nsenter --target "$holder" --net --mount --uts --wd="$PWD" sh -c "$*"
"""


class UnavailableError(Exception):
    pass


class Hosts(contextlib.ExitStack):
    """folder: for the harness's own files. rate: of each link, as tc writes it."""

    def __init__(self, folder, count=2, rate="10gbit"):
        super().__init__()
        self.folder, self.rate, self._holders = Path(folder), rate, {}
        self.names = [f"node{n}" for n in range(1, count + 1)]
        self.env = os.environ | {"PATH": _PATH}

    def __enter__(self):
        if missing := [tool for tool in _TOOLS if not shutil.which(tool, path=_PATH)]:
            raise UnavailableError(f"private hosts need {', '.join(missing)}")
        try:
            self._build()
        except subprocess.CalledProcessError as error:
            self.close()
            raise UnavailableError(f"namespaces are not allowed here: {error.stderr}") from error
        return self

    def _hold(self, name):
        words = ["unshare", "--net", "--mount", "--uts", "sh", "-c", "echo && exec cat"]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        holder = self.enter_context(subprocess.Popen(words, **pipes, text=True, env=self.env))
        if not holder.stdout.readline():
            raise subprocess.CalledProcessError(1, words, stderr=holder.stderr.read())
        self._holders[name] = holder.pid
        (self.folder / f"{name}.pid").write_text(str(holder.pid))

    def _build(self):
        (agent := self.folder / "agent").write_text(_AGENT)
        agent.chmod(0o755)
        numbers = {"switch": 254} | {name: n for n, name in enumerate(self.names, 1)}
        lines = [f"{SUBNET}.{n} {name}\n" for name, n in numbers.items()]
        (table := self.folder / "hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
        for name, n in numbers.items():
            self._hold(name)
            if name == "switch":
                self.do(name, "ip link add eth0 type bridge")
            else:
                self.do(
                    "switch",
                    f"ip link add {name} type veth peer name eth0 netns {self._holders[name]}",
                    f"ip link set {name} master eth0 up",
                    f"tc qdisc add dev {name} root tbf rate {self.rate} burst 512k latency 50ms",
                )
            self.do(
                name,
                f"echo {name} > /proc/sys/kernel/hostname",
                f"ip address add {SUBNET}.{n}/24 dev eth0",
                "ip link set eth0 up && ip link set lo up",
                "mount -t tmpfs none /dev/shm && mount -t sysfs none /sys",
                f"mount --bind {shlex.quote(str(table))} /etc/hosts",
            )

    def on(self, name):
        """Return the words that run a command on a host."""
        places = ["--net", "--mount", "--uts", f"--wd={os.getcwd()}"]
        return [shutil.which("nsenter"), "--target", str(self._holders[name]), *places]

    def do(self, name, *commands):
        words = [*self.on(name), "sh", "-ec", "\n".join(commands)]
        done = subprocess.run(words, check=True, capture_output=True, text=True, env=self.env)
        return done.stdout

    def mount(self, name, source, target):
        """Let one host see another file, or another folder, in the place of `target`."""
        self.do(name, shlex.join(["mount", "--bind", str(source), str(target)]))

    def launcher(self):
        """Return the words that start one rank on each host, which then talk by TCP."""
        mpiexec, agent = shutil.which("mpiexec", path=_PATH), str(self.folder / "agent")
        about = subprocess.run([mpiexec, "--version"], capture_output=True, text=True).stdout
        if "HYDRA" in about:
            words = ["-launcher", "ssh", "-launcher-exec", agent, "-localhost", "switch"]
            words += ["-genv", "UCX_TLS", "tcp,self", "-genv", "FI_PROVIDER", "tcp", "-hosts"]
        else:
            words = ["--mca", "plm_rsh_agent", agent, "--mca", "pml", "ob1", "--bind-to", "none"]
            words += ["--mca", "btl", "tcp,self", "--mca", "plm_rsh_no_tree_spawn", "1", "--host"]
        ranks = ["-n", str(len(self.names))]
        return [*self.on("switch"), mpiexec, *words, ",".join(self.names), *ranks]

    def received(self):
        """Return the bytes that have reached each host so far."""
        queues = json.loads(self.do("switch", "tc -s -j qdisc"))
        return {one["dev"]: one["bytes"] for one in queues if one["kind"] == "tbf"}
