"""Hosts in network namespaces of their own, which reach each other and nothing else."""

import os
import signal
import uuid
from contextlib import suppress

from tests.execution.processes import require, wait_until


class Network:
    def __init__(self, lab):
        require("ip", "nsenter", root=True)
        self._lab, self._namespaces = lab, []

    def host(self, address):
        """A command prefix that runs on a new host."""
        # Not on a host: the bridge would answer for its address, with a MAC that changes as ports are added.
        if not self._namespaces:
            self._ip(self._new_namespace(), "link add switch type bridge", "link set switch up")
        name = self._new_namespace()
        switch, port = self._namespaces[0], f"port{len(self._namespaces)}"
        self._ip(switch, f"link add {port} type veth peer name wire netns {name}", f"link set {port} master switch up")
        self._ip(name, "link set lo up", f"addr add {address}/24 dev wire", "link set wire up")
        return "nsenter", f"--net=/run/netns/{name}"

    def cut_off(self, host):
        """Its packets vanish both ways. No connection is closed, and nobody is told."""
        for hook in ("input", "output"):
            chain = f"add chain inet cut {hook} {{ type filter hook {hook} priority 0; policy drop; }}"
            self._lab.run(*host, "nft", f"add table inet cut; {chain}")

    def close(self):
        for name in self._namespaces:
            wait_until(lambda name=name: not self._kill_inside(name), f"{name} to empty")
            self._lab.run("ip", "netns", "delete", name)

    def _new_namespace(self):
        name = f"daskjl-{uuid.uuid4().hex[:12]}"
        self._lab.run("ip", "netns", "add", name)
        self._namespaces.append(name)
        return name

    def _kill_inside(self, name):
        pids = self._lab.run("ip", "netns", "pids", name).split()
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)
        return pids

    def _ip(self, name, *commands):
        for command in commands:
            self._lab.run("ip", "-n", name, *command.split())
