"""A real one-node SLURM, in a network namespace of its own."""

import os
import socket
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

from tests.execution.network import Network
from tests.execution.processes import require, wait_until

CONFIGURATION = """\
ClusterName=test
SlurmctldHost={node}(127.0.0.1)
AuthInfo=socket={home}/munge
SlurmUser=root
StateSaveLocation={home}
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
KillWait=5
MessageTimeout=60
NodeName={node} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES State=UP
PartitionName=closed Nodes=ALL State=DOWN
"""


@contextmanager
def one_node_slurm(lab):
    """Yields the command prefix of its login node."""
    require("munged", "slurmctld", "slurmd", "sbatch", "openssl", modules=["dask_jobqueue", "cryptography"])
    # Not under pytest's folder: munged wants a short path that everyone may enter.
    with tempfile.TemporaryDirectory(prefix="daskjl-slurm-") as folder, closing(Network(lab)) as network:
        home = Path(folder)
        home.chmod(0o755)
        (home / "spool").mkdir()
        (home / "key").touch(0o600)
        (home / "key").write_bytes(os.urandom(1024))
        (home / "slurm.conf").write_text(CONFIGURATION.format(home=home, node=socket.gethostname().split(".")[0]))
        login = (*network.host("10.0.0.1"), "env", f"SLURM_CONF={home}/slurm.conf")
        files = {"key-file": "key", "socket": "munge", "pid-file": "munged.pid", "seed-file": "seed"}
        munge = lab.start(*login, "munged", "-F", "-f", *(f"--{flag}={home / name}" for flag, name in files.items()))
        munge.reaches((home / "munge").exists, "its socket")
        lab.start(*login, "slurmctld", "-D").says("Running as primary controller")
        lab.start(*login, "slurmd", "-D")
        wait_until(lambda: lab.run(*login, "sinfo", "-h", "-p", "main", "-o", "%T").strip() == "idle", "the node")
        yield login
