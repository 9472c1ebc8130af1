"""Keeps a Ray cluster of several nodes up, under the loopback environment that it is started with.

It prints the head's address, then adds a one-core node for each line of its input and prints the process id
of that node's raylet. Every node has a working folder of its own.
"""

import os
import sys
import tempfile

from ray.cluster_utils import Cluster

assert os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == "0"
cluster = Cluster()
cluster.add_node(
    num_cpus=0,  # As in cluster.yaml.
    include_dashboard=True,
    dashboard_host="127.0.0.1",
    dashboard_port=int(sys.argv[1]),
    dashboard_agent_listen_port=int(sys.argv[2]),
    _system_config={"health_check_period_ms": 1000, "health_check_initial_delay_ms": 0},
)
print("ready", cluster.address, flush=True)
for _ in sys.stdin:
    os.chdir(tempfile.mkdtemp(dir=os.environ["RAY_TMPDIR"]))
    # A node gives its agents 15 s to start, which a busy machine can miss.
    for tries_left in reversed(range(4)):
        try:
            node = cluster.add_node(num_cpus=1, no_monitor=True)
            break
        except Exception:  # Ray raises the base class itself.
            if not tries_left:
                raise
    print("ready", node.all_processes["raylet"][0].process.pid, flush=True)
