"""Job scripts with their settings changed as a user changes them, and a SLURM of one node to run them."""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

from support.programs import ROOT, environment, execute
from support.runs import wait_for

JOBSCRIPTS = ROOT / "jobscripts"
SEARCH = os.environ["PATH"] + ":/usr/sbin"
SLURM_TOOLS = ("unshare", "nsenter", "ip", "munged", "slurmctld", "slurmd", "sbatch")


def adapted(name, folder, lines="", **settings):
    """A copy of jobscripts/NAME in `folder`, with other settings and further `lines` in its block."""
    text = (JOBSCRIPTS / name).read_text()
    settings = {"VENV": sys.prefix, "JOBSCRIPTS": JOBSCRIPTS} | settings
    for key, value in settings.items():
        typed = f"({shlex.join(map(str, value))})" if isinstance(value, list) else shlex.quote(str(value))
        text = re.sub(f"(?m)^{key}=.*", lambda _, line=f"{key}={typed}": line, text)
    script = folder / Path(name).name
    script.write_text(text.replace("# ---- End", f"{lines}\n# ---- End"))
    script.chmod(0o755)
    return script


def has_slurm():
    return os.geteuid() == 0 and all(shutil.which(tool, path=SEARCH) for tool in SLURM_TOOLS)


_CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MailProg=/bin/true
OverTimeLimit=5
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes={host} Default=YES State=UP
"""


@contextmanager
def private_slurm(folder):
    """Yield a function that runs a client's command. The daemons see a network of their own: loopback alone."""
    (folder / "slurm.conf").write_text(_CONFIGURATION.format(host=socket.gethostname().split(".")[0], folder=folder))
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    variables = {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": SEARCH}
    with ExitStack() as stack:

        def start(name, words):
            log = stack.enter_context((folder / f"{name}.log").open("w"))
            process = subprocess.Popen(words, env=environment(**variables), stdout=log, stderr=log, cwd=folder)
            stack.callback(process.wait, 60)
            stack.callback(process.terminate)
            return process

        network = Path(f"/proc/{start('network', ['unshare', '--net', 'sleep', '3600']).pid}/ns/net")
        wait_for(lambda: network.readlink() != Path("/proc/self/ns/net").readlink())
        inside = ["nsenter", f"--net={network}"]

        def client(*words, **settings):
            return execute([*inside, *map(str, words)], **settings, **variables).stdout

        client("ip", "link", "set", "lo", "up")
        client("ip", "address", "add", "127.0.0.2/8", "dev", "lo")  # without it getaddrinfo finds no IPv4
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        start("munged", [*inside, "munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files])
        wait_for((folder / "munge.socket").exists, 30)
        for daemon in ("slurmctld", "slurmd"):
            start(daemon, [*inside, daemon, "-D"])
        wait_for(lambda: client("sinfo", "--noheader", "--format=%t", status=None).strip() == "idle", 60, 0.5)
        try:
            yield client
        finally:
            for job in client("squeue", "--noheader", "--format=%i").split():
                client("scancel", job)
            wait_for(lambda: not client("squeue", "--noheader"), 90, 0.5)
